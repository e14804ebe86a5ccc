package rules

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"sort"
	"strings"
	"sync"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/sidesign/sidesign/internal/strictyaml"
	"github.com/sidesign/sidesign/internal/textfile"
)

// A List is the values of a one_of. One in a file is empty until it is loaded.
type List struct {
	File   string   `yaml:"file"`
	values []string // in order
}

// DecodeYAML reads the values themselves, or {file: PATH}.
func (l *List) DecodeYAML(node strictyaml.Node) error {
	if !node.IsMapping() {
		err := node.Decode(&l.values)
		slices.Sort(l.values)
		return err
	}
	type fields List
	if err := node.Decode((*fields)(l)); err != nil || l.File != "" {
		return err
	}
	return errors.New("give a list of values, or {file: PATH}")
}

func (l *List) has(text []byte) bool {
	i := sort.Search(len(l.values), func(i int) bool { return l.values[i] >= string(text) })
	return i < len(l.values) && l.values[i] == string(text)
}

// Load takes the values from a file's bytes, one on each line. Blank lines and those that start with # are skipped.
func (l *List) Load(data []byte) error {
	text, err := textfile.Decode(data)
	if err != nil {
		return err
	}
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimSuffix(text, "\x1a"))
	values, number := make([]string, 0, strings.Count(text, "\n")+1), 0
	for line := range strings.Lines(text) {
		number++
		// Files that were joined have byte-order marks between them.
		line = strings.TrimFunc(line, func(c rune) bool { return unicode.IsSpace(c) || c == '\ufeff' })
		// A spreadsheet ends each row with a separator for each empty column.
		if line = strings.TrimRightFunc(line, func(c rune) bool { return c == ',' || c == ';' || unicode.IsSpace(c) }); line == "" || line[0] == '#' {
			continue
		}
		value, err := readListed(line)
		if err != nil {
			return fmt.Errorf("line %d %w", number, err)
		}
		if value != "" {
			values = append(values, value)
		}
	}
	slices.Sort(values)
	l.values = values
	return nil
}

var roundedBySpreadsheet = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^[0-9][.,][0-9]+E\+[0-9]+$`) })

// readListed refuses a line that would never match as its author meant it to.
func readListed(line string) (string, error) {
	inner, quoted := strings.CutPrefix(line, `"`)
	inner, closed := strings.CutSuffix(inner, `"`)
	switch {
	case strings.Contains(line, "\t"):
		return "", errors.New("has a tab; save one column only")
	case strings.ContainsFunc(line, invisible):
		return "", errors.New("has an invisible character; type it again")
	case quoted && closed && !strings.Contains(strings.ReplaceAll(inner, `""`, ""), `"`):
		return strings.ReplaceAll(inner, `""`, `"`), nil
	case strings.ContainsFunc(line, func(c rune) bool { return c != ' ' && unicode.IsSpace(c) }) || !norm.NFC.IsNormalString(line):
		return "", errors.New(`has a no-break space or an accent apart from its letter, which looks like the usual text and does not match it; type it again, or put it in "double quotes" to keep it`)
	case strings.Contains(line, "E+") && roundedBySpreadsheet().MatchString(line):
		return "", errors.New("is a number that a spreadsheet has rounded; format the column as text and enter it again")
	case quoted || strings.ContainsAny(line, ",;") || strings.Contains(line, " #"):
		return "", errors.New(`has a comma, a semicolon, a # or a stray quote; keep one value alone on each line, in "double quotes" if it has these`)
	}
	return line, nil
}
