package signer

import (
	"crypto/rand"
	"errors"
	"maps"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/sidesign/sidesign/internal/algorithm"
)

func TestBadRequestsAreNamedButNotQuoted(t *testing.T) {
	for words, w := range map[string]wire{
		"one word":           {method: "GET /x"},
		"method must be":     {},
		"line break":         {method: "GET", header: header{"A": {"s3cret\r\nB: y"}}},
		"NUL":                {method: "GET", header: header{"A": {"ok", "s3cret\x00"}}},
		`starts "Token"`:     {method: "GET", header: header{"Token: s3cret": {""}}},
		"two spellings":      {method: "GET", header: header{"A": {"1"}, "a": {"2"}}},
		`not "md5"`:          {method: "GET", digests: map[string][]byte{"md5": make([]byte, 16)}},
		"in base64, not hex": {method: "GET", digests: map[string][]byte{"sha-256": make([]byte, 48)}},
		"letters, digits":    {method: "GET", header: header{"s3cret/x=": {"x"}}},
		"name is not valid":  {method: "GET", header: header{"": {"x"}}},
	} {
		t.Run(words, func(t *testing.T) {
			w.url = "https://a.example/"
			_, err := w.request()
			wantError(t, err, words)
			if strings.Contains(err.Error(), "s3cret") {
				t.Errorf("the error quotes a value: %v", err)
			}
		})
	}
}

func TestHostHeaderMustAgreeWithTheURL(t *testing.T) {
	p := newParty("cavage", "components: [host]", algorithm.HMAC)
	if got := must(p.sign(get("https://a.example/").with("Host", "A.example:443"))).base; got != "host: A.example:443" {
		t.Errorf("the base is %q, not the header as it will be sent", got)
	}
	_, err := p.sign(get("https://a.example/").with("Host", "b.example"))
	wantError(t, err, "another host")
}

func TestAReceivedHostHeaderCannotRedirectASignature(t *testing.T) {
	p := newParty("cavage", "", algorithm.HMAC)
	sent := must(p.sign(get("https://a.example/"))).with("Host", "a.example")
	sent.url = "https://b.example/"
	_, err := p.verify(sent)
	wantError(t, err, "no match")
}

func TestSigningLeavesTheRequestAndEarlierDraftsAlone(t *testing.T) {
	p := newParty("blox", "", algorithm.Ed25519)
	w := post(`{"b": 1, "a": "\u00e9"}`)
	request, pristine := must(w.request()), must(w.request())
	prepared := must(p.scheme.Prepare(request, map[string]string{"X-Key": "k"}, rand.Reader))
	first, second := must(prepared.Draft(p.suite, "one", testTime, rand.Reader)), must(prepared.Draft(p.suite, "two", testTime, rand.Reader))
	must(second.Finish([]byte{2}))
	headers := must(first.Finish([]byte{1})).Headers
	if headers["Signature"] != "sig1=:AQ==:" || !strings.Contains(headers["Signature-Input"], `keyid="one"`) || headers["X-Key"] != "k" {
		t.Errorf("the first draft gave %q", headers)
	}
	if !reflect.DeepEqual(request, pristine) {
		t.Errorf("the request became %+v", request)
	}
}

func TestProfileHeadersAreSignedAndEachNameReturnedOnce(t *testing.T) {
	p := newParty("cavage", "components: [x-key, date]", algorithm.HMAC)
	request := must(get("https://a.example/").with("x-key", "the caller's").request())
	prepared := must(p.scheme.Prepare(request, map[string]string{"X-KEY": "k", "DATE": "never"}, rand.Reader))
	draft := must(prepared.Draft(p.suite, "kid", testTime, rand.Reader))
	if want := "x-key: k\ndate: Tue, 14 Nov 2023 22:13:20 GMT"; string(draft.Base) != want {
		t.Errorf("the base is %q", draft.Base)
	}
	headers := must(draft.Finish([]byte{1})).Headers
	delete(headers, "Signature")
	if !maps.Equal(headers, map[string]string{"X-KEY": "k", "Date": "Tue, 14 Nov 2023 22:13:20 GMT"}) {
		t.Errorf("got %q", headers)
	}
}

func TestAKeyIDStaysText(t *testing.T) {
	for _, c := range []struct{ scheme, options, id, words string }{
		{"rfc9421", "", `a";alg="none\`, ""},
		{"rfc9421", "", "a\nb", "printable ASCII"},
		{"rfc9421", "", "é", "printable ASCII"},
		{"rfc9421", "", "", "printable ASCII"},
		{"rfc9421", "", "a ", "either end"},
		{"cavage", "", `a",headers="date`, "quote"},
		{"wechatpay", "merchant_id: m", `a"`, "quote"},
	} {
		t.Run(c.scheme+" "+c.id, func(t *testing.T) {
			p := newParty(c.scheme, c.options, algorithm.RSA)
			p.keyID = c.id
			sent, err := p.sign(post("{}"))
			if wantOutcome(t, err, c.words); err == nil && must(p.verify(sent.wire)).KeyID != c.id {
				t.Errorf("the id did not survive %s", sent.get("signature-input"))
			}
		})
	}
}

func TestNothingIsSignedWithoutRandomness(t *testing.T) {
	broken, request := iotest.ErrReader(errors.New("no entropy")), must(post("{}").request())
	_, err := compile("fintecture", "").Prepare(request, nil, broken)
	wantError(t, err, "no entropy")
	for _, name := range []string{"straitsx", "web-bot-auth"} {
		p := newParty(name, "", algorithm.Ed25519)
		_, err = must(p.scheme.Prepare(request, nil, broken)).Draft(p.suite, "kid", testTime, broken)
		wantError(t, err, "no entropy")
	}
}

func TestAWebSocketURLIsSignedAsItsHandshake(t *testing.T) {
	for _, name := range []string{"rfc9421", "boxo"} {
		p := newParty(name, neededOptions[name], algorithm.HMAC)
		if socket, plain := must(p.sign(get("wss://a.example/feed"))), must(p.sign(get("https://a.example/feed"))); socket.base != plain.base {
			t.Errorf("%s: got %q, want %q", name, socket.base, plain.base)
		}
	}
}

func TestPseudoHeadersAreIgnoredWhenReceivedAndRefusedWhenSigning(t *testing.T) {
	p := newParty("cavage", "", algorithm.HMAC)
	w := must(p.sign(post("{}"))).with(":method", "POST").with(":authority", "api.example").with(":scheme", "https").with(":path", "/v1/pay?b=2&a=1")
	_, err := p.verify(w)
	wantOutcome(t, err, "")
	_, err = p.sign(w)
	wantError(t, err, "pseudo-headers")
}

func TestAPreparedRequestShowsWhatWillBeSent(t *testing.T) {
	given := must(post(`{"b": 1, "a": 2}`).request())
	sent := must(compile("blox", "").Prepare(given, map[string]string{"X-Key": "k"}, rand.Reader)).Request()
	if string(sent.Body()) != `{"a":2,"b":1}` || sent.Header("x-KEY")[0] != "k" || sent.DigestOnly() || sent.URL().RawQuery() != "b=2&a=1" {
		t.Errorf("got %+v", sent)
	}
	if string(given.Body()) != `{"b": 1, "a": 2}` || given.Header("X-Key") != nil || !must(post("x").digested("sha-256").request()).DigestOnly() {
		t.Errorf("the given request became %+v", given)
	}
}
