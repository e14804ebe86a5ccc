package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/signer"
)

// requestFlags describe an HTTP request as curl's flags do.
type requestFlags struct {
	profile, method        string
	url                    string
	headers, data, rawData []string
	explain, asJSON        bool
}

func (f *requestFlags) addTo(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVarP(&f.profile, "profile", "p", "", "the profile's `name`")
	flags.StringVarP(&f.method, "request", "X", "", "the `method` (default GET, or POST with a body)")
	flags.StringArrayVarP(&f.headers, "header", "H", nil, "a header as 'Name: value', or @FILE with one on each `line`; may be repeated")
	flags.StringArrayVarP(&f.data, "data", "d", nil, "the body: `text`, @FILE, or @- for standard input; its bytes are taken as they are")
	flags.Var(flags.Lookup("data").Value, "data-binary", "the same as --data, as curl spells it: `text` or @FILE")
	flags.StringArrayVar(&f.rawData, "data-raw", nil, "the body as `text`, even if it starts with @")
	flags.StringVar(&f.url, "url", "", "the `URL`, in place of the argument")
	flags.BoolVar(&f.explain, "explain", false, "show the signed text, with its line ends visible")
	flags.BoolVar(&f.asJSON, "json", false, "print the API's answer")
}

func (f *requestFlags) request(args []string) (r api.Request, err error) {
	url, bodies := cmp.Or(f.url, cmp.Or(args...)), len(f.data)+len(f.rawData)
	r = api.Request{Profile: f.profile, Method: f.method, URL: url, Headers: map[string][]string{}, Explain: f.explain}
	switch {
	case f.profile == "":
		return r, usagef("--profile is missing")
	case (f.url != "") == (len(args) > 0):
		return r, usagef("give the URL once, as the argument or with --url")
	case bodies > 1:
		return r, usagef("give --data once")
	case !utf8.ValidString(url):
		return r, usagef("the URL is not UTF-8; percent-encode it")
	case len(f.rawData) == 1:
		r.BodyBase64 = []byte(f.rawData[0])
	case len(f.data) == 1:
		if r.BodyBase64, err = textOrFile(f.data[0]); err != nil {
			return r, fmt.Errorf("--data: %w", err)
		}
	}
	if r.Method == "" {
		r.Method = map[bool]string{false: "GET", true: "POST"}[bodies > 0]
	}
	for _, given := range f.headers {
		if err := addHeaders(r.Headers, given); err != nil {
			return r, fmt.Errorf("--header: %w", err)
		}
	}
	return r, nil
}

func textOrFile(given string) ([]byte, error) {
	switch path, isFile := strings.CutPrefix(given, "@"); {
	case !isFile:
		return []byte(given), nil
	case path == "-":
		return io.ReadAll(os.Stdin)
	default:
		return os.ReadFile(path)
	}
}

func addHeaders(headers map[string][]string, given string) error {
	lines := []string{given}
	if strings.HasPrefix(given, "@") {
		data, err := textOrFile(given)
		if err != nil {
			return err
		}
		lines = strings.FieldsFunc(strings.TrimPrefix(string(data), "\ufeff"), func(r rune) bool { return r == '\r' || r == '\n' })
	}
	for _, line := range lines {
		name, value, found := strings.Cut(line, ":")
		if !found || !utf8.ValidString(line) {
			return usageError{errors.New("a header is written 'Name: value', in UTF-8")}
		}
		if err := signer.CheckHeader(name, value); err != nil {
			return usageError{err}
		}
		for known := range headers {
			if strings.EqualFold(known, name) {
				name = known
			}
		}
		headers[name] = append(headers[name], strings.Trim(value, " \t"))
	}
	return nil
}
