package cryptoki

import (
	"fmt"
	"net/url"
	"reflect"
	"strings"
	"testing"
)

const query = "?module-path=/m.so"

var goodURIs = map[string]URI{
	"pkcs11:object=k" + query:                                 {Label: "k"},
	"pkcs11:object=a%20b%3Bc+d&e=f;type=private" + query:      {Label: "a b;c+d&e=f", Type: "private"},
	"pkcs11:id=%00%fF" + query:                                {ID: []byte{0, 0xff}},
	"pkcs11:object=k" + query + "&x-relist=false":             {Label: "k", Relist: new(false)},
	"pkcs11:model=SW%20TPM%00%00;object=k" + query:            {Label: "k", token: map[string]string{"model": "SW TPM"}},
	"pkcs11:id=key-1" + query:                                 {ID: []byte("key-1")},
	"pkcs11:object=k" + query + "&pin-value=a+b%26:c?":        {Label: "k", pin: "a+b&:c?"},
	"pkcs11:object=k" + query + "&pin-source=/run/pin":        {Label: "k", PINFile: "/run/pin"},
	"pkcs11:object=k" + query + "&pin-source=file:/run/pin":   {Label: "k", PINFile: "/run/pin"},
	"pkcs11:object=k" + query + "&pin-source=file:///run/pin": {Label: "k", PINFile: "/run/pin"},
	"pkcs11:object=k" + query + "&pin-source=file:my%20pin":   {Label: "k", PINFile: "/etc/my pin"},
	"pkcs11:object=k?pin-source=../pin&module-path=lib/m.so":  {Label: "k", PINFile: "/pin", Module: "/etc/lib/m.so"},
	"pkcs11:token=T%C3%A9;serial=;slot-id=007;library-version=2;object=k" + query: {
		Label: "k", token: map[string]string{"token": "Té", "serial": "", "slot-id": "7", "library-version": "2.0"},
	},
}

// Wherever a PIN could be in these, it is 9731.
var badURIs = map[string]string{
	"object=k" + query:                                         "must start with pkcs11:",
	"pkcs11:token=t" + query:                                   "names no key",
	"pkcs11:object=k":                                          "names no module",
	"pkcs11:object=" + query:                                   "object is empty",
	"pkcs11:object=k;" + query:                                 "attribute 2 is not NAME=VALUE",
	"pkcs11:object=k;object=l" + query:                         "object is given twice",
	"pkcs11:objcet=k" + query:                                  `did you mean "object"?`,
	"pkcs11:label=k" + query:                                   "a key's label is object",
	"pkcs11:object=a b" + query:                                "must be percent-encoded",
	"pkcs11:object=é" + query:                                  "must be percent-encoded",
	"pkcs11:object=k\n" + query:                                "must be percent-encoded",
	"pkcs11:object=k%00" + query:                               "NUL",
	"pkcs11:object=k;id=01" + query:                            "looks like hex",
	"pkcs11:id=0xff;object=k" + query:                          "looks like hex",
	"pkcs11:object=k;type=cert" + query:                        "private or secret-key",
	"pkcs11:object=k;slot-id=0x1" + query:                      "decimal",
	"pkcs11:object=k;library-version=1.x" + query:              "MAJOR.MINOR",
	"pkcs11:object=k" + query + "&x-relist=no":                 "true or false",
	"pkcs11:token=t&object=k" + query:                          "token runs into the next",
	"pkcs11:object=k;pin-value=9731" + query:                   "pin-value is on the wrong side",
	"pkcs11:object=k&pin-value=9731" + query:                   "object runs into the next",
	"pkcs11:object=k?module-name=softhsm2":                     "give module-path instead",
	"pkcs11:object=k" + query + "&token=t":                     "token is on the wrong side",
	"pkcs11:object=k" + query + ";pin-value=9731":              "module-path runs into the next",
	"pkcs11:object=k" + query + "?pin-value=9731":              "module-path runs into the next",
	"pkcs11:object=k" + query + "&pin-value=":                  "pin-value is empty",
	"pkcs11:object=k" + query + "&pin-value=%z9731":            "two hex digits",
	"pkcs11:object=k" + query + "&pin-value=9731#":             "must be percent-encoded",
	"pkcs11:object=k" + query + "&pin-value=a&9731":            "attribute 3 is not NAME=VALUE",
	"pkcs11:object=k" + query + "&pin-value=a&9731=9731":       "attribute 3 is unknown",
	"pkcs11:object=k" + query + "&pin-value=9731&pin-source=p": "both",
	"pkcs11:object=k" + query + "&pin-source=|/bin/echo":       "must name a file",
	"pkcs11:object=k" + query + "&pin-source=env:PIN":          "must name a file",
	"pkcs11:object=k" + query + "&pin-source=file:":            "must name a file",
	"pkcs11:object=k" + query + "&pin-source=file://run/pin":   "names a host",
}

func TestParseURI(t *testing.T) {
	for text, want := range goodURIs {
		if want.Module == "" {
			want.Module = "/m.so"
		}
		if want.token == nil {
			want.token = map[string]string{}
		}
		if got, err := ParseURI(text, "/etc"); err != nil {
			t.Errorf("%s: %v", text, err)
		} else if !reflect.DeepEqual(*got, want) {
			t.Errorf("%s:\n got %#v\nwant %#v", text, *got, want)
		}
	}
	for text, want := range badURIs {
		if _, err := ParseURI(text, "/etc"); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "9731") {
			t.Errorf("%q: got %v, want %q and no PIN", text, err, want)
		}
	}
}

func FuzzParseURI(f *testing.F) {
	for text := range goodURIs {
		f.Add(text, "")
	}
	for text := range badURIs {
		f.Add(text, "&x=")
	}
	const pin = "5081-7264"
	f.Fuzz(func(t *testing.T, before, after string) {
		if strings.Contains(before+after, pin) {
			return
		}
		// Whatever surrounds it, a PIN is either taken as one or refused, and never shown.
		for _, separator := range []string{"&", "?", ";", ""} {
			uri, err := ParseURI(before+separator+"pin-value="+pin+after, "/etc")
			shown := fmt.Sprint(err)
			if err == nil {
				shown = fmt.Sprintf("%v %+v %#v %s %s %v", uri, uri, uri, uri.Module, uri.PINFile, uri.token)
			}
			if strings.Contains(shown, pin) {
				t.Errorf("the PIN shows in %q", shown)
			}
		}
		// Any label comes through percent-encoding unchanged.
		if before != "" && !strings.ContainsRune(before, 0) {
			uri, err := ParseURI("pkcs11:object="+strings.ReplaceAll(url.QueryEscape(before), "+", "%20")+query, "")
			if err != nil || uri.Label != before {
				t.Errorf("label %q came back as %v, %v", before, uri, err)
			}
		}
	})
}
