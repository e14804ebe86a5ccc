package cli

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/sidesign/sidesign/api"
)

// longestArgument stays under what Linux passes to a program in one argument.
const longestArgument = 100_000

// curlCommand returns a POSIX shell command that sends the request exactly as it was signed.
func curlCommand(given api.Request, signed *api.Signed) string {
	method, body := strings.ToUpper(given.Method), cmp.Or(signed.Body, string(given.BodyBase64))
	lines := []string{"curl --globoff --path-as-is --request " + shellQuote(method)}
	if method == "HEAD" {
		lines[0] = "curl --globoff --path-as-is --head"
	}
	headers := maps.Clone(given.Headers)
	for name, value := range signed.Headers {
		maps.DeleteFunc(headers, func(other string, _ []string) bool { return strings.EqualFold(name, other) })
		headers[name] = []string{value}
	}
	hasType := false
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		hasType = hasType || strings.EqualFold(name, "Content-Type")
		for _, value := range headers[name] {
			line := name + ": " + value
			if value == "" {
				line = name + ";" // after a colon, curl would drop the header
			}
			lines = append(lines, "--header "+shellQuote(line))
		}
	}
	if body != "" || slices.Contains([]string{"POST", "PUT", "PATCH"}, method) {
		if !hasType {
			lines = append(lines, "--header 'Content-Type:'") // or curl would add one that was not signed
		}
		if flat := strings.ReplaceAll(body, "\n", " "); visible(flat) == flat && len(body) < longestArgument {
			lines = append(lines, "--data-raw "+shellQuote(body))
		} else {
			lines[0] = "printf '%b' '" + printfEscape(body) + "' |\n" + lines[0]
			lines = append(lines, "--data-binary @-")
		}
	}
	return strings.Join(append(lines, shellQuote(cmp.Or(signed.URL, given.URL))), " \\\n  ")
}

func shellQuote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

func printfEscape(text string) string {
	var out strings.Builder
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' || c == '\\' || c == '\'' {
			fmt.Fprintf(&out, `\0%03o`, c)
		} else {
			out.WriteByte(c)
		}
	}
	return out.String()
}
