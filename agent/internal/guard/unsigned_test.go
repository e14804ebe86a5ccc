package guard

import (
	"fmt"
	"strings"
	"testing"
)

func TestUnsignedPartsAreNoted(t *testing.T) {
	f := start(t, spender)
	for scheme, want := range map[string]string{
		"straitsx": "does not sign the content type, which",
		"blox":     "does not sign the query, which",
		"boxo\n    options: {client_id: c, payload_template: '{timestamp} {request_method} {url}'}": "does not sign the body, or the content type",
		"offblocks": "",
		"blox\n    base_url: https://api.example.com\n    proxy: unix:/run/p.sock\n    proxy_only: true": "",
	} {
		notes := fmt.Sprint(f.load(strings.Replace(spender, "straitsx", scheme, 1)).Notes())
		if !strings.Contains(notes, want) || strings.Contains(notes, "can be passed by") != (want != "") {
			t.Errorf("%s: got %s, want %q", scheme, notes, want)
		}
	}
}
