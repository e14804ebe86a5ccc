package proxy

import (
	"math/rand/v2"
	"net/url"
	"strings"
	"testing"

	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/signer"
)

const own = "http://127.0.0.1:8081"

func parsed(text string) signer.URL { return keytest.Must(signer.ParseURL(text, nil)) }

func TestALocationIsMappedBackToTheProxy(t *testing.T) {
	t.Parallel()
	base, sent := parsed("https://bank.example/v1"), parsed("https://bank.example/v1/a/b?q=1")
	for location, want := range map[string]string{
		"/v1/landed":                       "/landed",
		"/v1/a%2fb|{c}?x=%zz&y=/v1/#top":   "/a%2fb|{c}?x=%zz&y=/v1/#top",
		"/v1":                              "/",
		"/v1?page=2":                       "/?page=2",
		"c":                                "/a/c",
		"?page=2":                          "/a/b?page=2",
		"?next=https://x/":                 "/a/b?next=https://x/",
		"":                                 "/a/b?q=1",
		"https://BANK.example:443/v1/x":    own + "/x",
		"//bank.example/v1/x":              own + "/x",
		"/v10/x":                           "https://bank.example/v10/x",
		"/login":                           "https://bank.example/login",
		"../../login":                      "https://bank.example/login",
		"/v1/../login":                     "https://bank.example/login",
		"/v1//other.example/":              "https://bank.example/v1//other.example/",
		`/v1/\other.example/`:              `https://bank.example/v1/\other.example/`,
		"//other.example/v1/x":             "https://other.example/v1/x",
		"http://bank.example/v1/x":         "http://bank.example/v1/x",
		"https://bank.example:8443/v1/x":   "https://bank.example:8443/v1/x",
		"https://bank.example@other/v1/x":  "https://bank.example@other/v1/x",
		"https://other.example/v1/./x?y#z": "https://other.example/v1/./x?y#z",
		"bankapp:open?x":                   "bankapp:open?x",
	} {
		if got := mapLocation(location, sent, base, own); got != want {
			t.Errorf("%q: got %q, want %q", location, got, want)
		}
	}
	if got := mapLocation("https://bank.example/v1/x", sent, base, ""); got != "/x" {
		t.Errorf("on a Unix socket: got %q", got)
	}
}

// The invariant: an app that follows the mapped Location comes to the URL that net/url finds for the provider's own.
func TestFollowingALocationComesToTheSamePlace(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(all ...string) string { return all[random.IntN(len(all))] }
	for range 3000 {
		base := pick("https://bank.example", "https://bank.example/v1", "https://bank.example/v1/v1")
		path := pick("/", "/a", "/v1/a/", "/a/b?q")
		location := pick("", "", "/", "/v1/", "//bank.example/", "https://bank.example/v1/", "https://other.example/")
		for range random.IntN(4) {
			location += pick("v1/", "v10/", "a%2Fb/", "../", "./")
		}
		location += pick("", "x", "..") + pick("", "?y=../z")

		mapped := mapLocation(location, parsed(base+path), parsed(base), pick("", own))
		got := keytest.Must(keytest.Must(url.Parse(own + path)).Parse(mapped)).String()
		rest, proxied := strings.CutPrefix(got, own)
		if proxied {
			got = base + rest
		}
		want := keytest.Must(keytest.Must(url.Parse(base + path)).Parse(location)).String()
		if got != want || proxied != strings.HasPrefix(want, base+"/") {
			t.Fatalf("%q in answer to %s%s became %q, which leads to %s and not %s", location, base, path, mapped, got, want)
		}
	}
}
