package suggest

import (
	"os"
	"path/filepath"
	"strings"
	"unicode"
)

const hidden = "(not shown, as it may be a secret)"

// Name returns what was typed where a name belongs, or as much of it as cannot be a misplaced secret.
func Name(typed string) string {
	if end := strings.IndexAny(typed, ":= \t"); end >= 0 && isWords(typed[:end]) {
		return typed[:end+1] + "..."
	}
	if !isWords(typed) {
		return hidden
	}
	return typed
}

// Variable is Name for an environment variable, whose name is in upper case.
func Variable(typed string) string {
	if typed != strings.ToUpper(typed) {
		return hidden
	}
	return Name(typed)
}

// Path is Name for a file that does not exist. The folders that do exist are no secret.
func Path(path string) string {
	dir := filepath.Dir(path)
	for _, err := os.Stat(dir); err != nil && dir != filepath.Dir(dir); _, err = os.Stat(dir) {
		dir = filepath.Dir(dir)
	}
	if isWords(strings.TrimPrefix(path, dir)) {
		return path
	}
	return filepath.Join(dir, hidden)
}

// isWords reports whether text reads as words, each with two digits at most. Generated secrets do not.
func isWords(text string) bool {
	const longestWord, mostDigits, mostHumps = 20, 2, 2
	for word := range strings.FieldsFuncSeq(text, func(r rune) bool { return strings.ContainsRune("_-./", r) }) {
		digits, humps, previous := 0, 0, ' '
		for _, r := range word {
			switch {
			case unicode.IsDigit(r):
				digits++
			case !unicode.IsLetter(r):
				return false
			case unicode.IsUpper(r) && unicode.IsLower(previous) || unicode.IsDigit(previous):
				humps++
			}
			previous = r
		}
		if len(word) > longestWord || digits > mostDigits || humps > mostHumps {
			return false
		}
	}
	return len(text) <= 2*maxTyped
}
