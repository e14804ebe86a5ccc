package cli

import (
	"crypto/sha256"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/sidesign/sidesign/api"
)

func explainKey(out io.Writer, key api.Key) {
	fmt.Fprintln(out, "Key")
	for _, field := range [][2]string{{"algorithm", key.Algorithm}, {"id", key.ID}, {"version", key.Version}, {"fingerprint", key.Fingerprint}} {
		if field[1] != "" {
			fmt.Fprintf(out, "  %-12s %s\n", field[0], visible(field[1]))
		}
	}
	fmt.Fprintln(out)
}

// explainBase numbers the lines, and marks each line end and the end of the text, so that no byte is hidden.
func explainBase(out io.Writer, title string, explanation api.Explanation) {
	base := explanation.Base + string(explanation.BaseBase64)
	fmt.Fprintf(out, "%s (%d bytes, SHA-256 %x)\n", title, len(base), sha256.Sum256([]byte(base)))
	lines := strings.Split(base, "\n")
	for i, line := range lines {
		end := `\n`
		if i == len(lines)-1 {
			end = "<END>"
		}
		fmt.Fprintf(out, "%3d | %s%s\n", i+1, visible(line), end)
	}
	fmt.Fprintln(out)
}

func explainDoubts(out io.Writer, signed *api.Signed) {
	fmt.Fprintln(out, "If the provider refuses it, check that")
	fmt.Fprintln(out, "  - the text above equals the provider's, and the request is sent at once and unchanged")
	if signed.Key.Fingerprint != "" {
		fmt.Fprintln(out, "  - the provider holds this very public key, under this id; sidesign keys prints it")
	}
	if signed.Body != "" {
		fmt.Fprintln(out, "  - you send the agent's body, which differs from the one you gave")
	}
	for _, doubt := range signed.Unconfirmed {
		fmt.Fprintln(out, "  - the provider agrees with this unconfirmed default:", visible(doubt))
	}
	fmt.Fprintln(out)
}

// visible spells out what a terminal would hide or act on.
func visible(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&out, "<0x%02X>", text[0])
		case r == '\r':
			out.WriteString("<CR>")
		case r == '\t':
			out.WriteString("<TAB>")
		case !unicode.IsPrint(r):
			fmt.Fprintf(&out, "<%U>", r)
		default:
			out.WriteRune(r)
		}
		text = text[size:]
	}
	return out.String()
}
