package guard

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sidesign/sidesign/api"
)

func TestProxyOnlyGivesNoCallerASignature(t *testing.T) {
	f := start(t, "profiles: {p: {scheme: straitsx, key: ed, key_id: i, base_url: 'https://api.example.com', proxy: '127.0.0.1:81', proxy_only: true}}")
	if answer, failure := f.Sign(t.Context(), callOf(post("{}"))); answer != nil || failure.Code != api.Forbidden {
		t.Errorf("over the socket: %v, %v", answer, failure)
	}
	dry := post("{}")
	dry.DryRun, dry.Explain = true, true
	if answer, failure := f.Sign(t.Context(), callOf(dry)); failure != nil || !answer.Verdict.Allowed || len(answer.Headers) > 0 || answer.Base != "" {
		t.Errorf("a dry run: %+v, %v", answer, failure)
	}
	proxied := callOf(post("{}"))
	proxied.Proxy = "127.0.0.1:81"
	if _, failure := f.Sign(t.Context(), proxied); failure != nil {
		t.Errorf("through the proxy: %v", failure)
	}
}

func TestVerifyRefusesAFragment(t *testing.T) {
	f := start(t, "profiles: {p: {scheme: straitsx, key: ed, key_id: i, verify_keys: [ed]}}")
	r := f.signed(post(""))
	for _, tail := range []string{"#", "#&token=other"} {
		longer := r
		longer.URL += tail
		f.wantVerdict(tail, longer, api.InvalidRequest)
	}
	f.wantVerdict("the request itself", r, "")
}

func TestABorderThatCouldLieElsewhereIsRefused(t *testing.T) {
	const boxo = "scheme: boxo, key: mac, verify_keys: [mac], options: {client_id: c"
	f := start(t, `
profiles:
  p: {`+boxo+`}}
  limited: {`+boxo+`}, allow: {urls: ["https://api.example.com/api/orders"]}}
  accepting: {`+boxo+`, accept_ambiguous: true}, allow: {urls: ["https://api.example.com/api/orders"]}}
  trying: {`+boxo+`}, allow: {enforce: false, rules: [{urls: ["https://api.example.com/api/orders"]}]}}`)
	for _, c := range []struct {
		profile, body   string
		refused, warned bool
	}{
		{"limited", `{"a":1}`, false, false}, {"limited", `-admin/refund{"a":1}`, true, false},
		{"accepting", `-admin/refund{"a":1}`, false, false}, {"p", `-admin/refund{"a":1}`, false, false}, {"trying", `-admin/refund{"a":1}`, false, true},
	} {
		for _, dryRun := range []bool{false, true} {
			answer, failure := f.Sign(t.Context(), callOf(Request{
				Profile: c.profile, Method: "POST", URL: "https://api.example.com/api/orders", Body: []byte(c.body), DryRun: dryRun,
				Header: map[string][]string{"Content-Type": {"text/plain"}},
			}))
			if (failure != nil) != c.refused || c.refused && failure.Code != api.Forbidden ||
				c.warned && (dryRun && answer.Verdict.Allowed || !dryRun && !strings.Contains(fmt.Sprint(answer.Warnings), "another request")) {
				t.Errorf("%+v, dry run %v: %+v, %v", c, dryRun, answer, failure)
			}
		}
	}
	genuine := f.signed(Request{Profile: "p", Method: "GET", URL: "https://api.example.com/status?id=1234"})
	moved := genuine
	moved.URL, moved.Body = "https://api.example.com/status?id=12", []byte("34")
	f.wantVerdict("with the URL's end as its body", moved, api.SignatureInvalid)
	f.wantVerdict("the request itself", genuine, "")
}

func TestABodyIsBudgetedByWhatItBecomes(t *testing.T) {
	f := start(t, `
limits: {max_body: 100KiB, in_flight: 600KiB}
profiles: {p: {scheme: boxo, key: mac, options: {client_id: c}}}`)
	sign := func(letter string, want api.Code) *Call {
		t.Helper()
		call := callOf(post(`"` + strings.Repeat(letter, 90_000/len(letter)) + `"`))
		if _, failure := f.Sign(t.Context(), call); failure == nil && want != "" || failure != nil && failure.Code != want {
			t.Errorf("a body of %q: got %v, want %q", letter, failure, want)
		}
		return call
	}
	sign("\x7f", api.TooLarge)
	unread := sign("ж", "")
	sign("ж", api.Overloaded)
	sign("x", "")
	unread.Release()
	sign("ж", "")
}

func TestOneOfTwoGoodSignaturesCannotBeReplayedAlone(t *testing.T) {
	f := start(t, `
profiles:
  old: {scheme: rfc9421, key: ed, key_id: a}
  new: {scheme: rfc9421, key: p256, key_id: b, options: {label: sig2}}
  p: {scheme: rfc9421, verify_keys: [ed, p256]}`)
	both, second := f.signedBy("old"), f.signedBy("new")
	for _, name := range []string{"Signature", "Signature-Input"} {
		both.Header[name] = append(both.Header[name], second.Header[name]...)
	}
	f.wantVerdict("both", both, "")
	f.wantVerdict("the second alone", second, api.SignatureReplayed)
}

func TestOneOfTwoListedSignaturesCannotBeReplayedAlone(t *testing.T) {
	for _, options := range []string{`signature_template: "v1={signature}"`, `signature_template: "{timestamp}:{signature}", headers_map: {timestamp: ""}, several_signatures: true`} {
		f := start(t, fmt.Sprintf(`
profiles:
  old: {scheme: template, key: ed, options: &options {payload_template: "{timestamp}.{payload}", %s}}
  new: {scheme: template, key: mac, options: *options}
  p: {scheme: template, verify_keys: [ed, mac], options: *options}`, options))
		both, second := f.signedBy("old"), f.signedBy("new")
		if strings.Contains(options, "several") {
			f.clock = f.clock.Add(time.Second)
			second = f.signedBy("new")
		}
		both.Header["X-Signature"][0] += "," + second.Header["X-Signature"][0]
		f.wantVerdict(options+": both", both, "")
		f.wantVerdict(options+": the second alone", second, api.SignatureReplayed)
	}
}

// signedBy returns a request that one profile has signed, for p to verify.
func (f *fixture) signedBy(profile string) Request {
	r := post("{}")
	r.Profile = profile
	r = f.signed(r)
	r.Profile = "p"
	return r
}

func TestJSONThatIsAlsoAFormPassesOnlyIfItsTypeCannotChange(t *testing.T) {
	for only, want := range map[bool]api.Code{false: api.Forbidden, true: ""} {
		f := start(t, fmt.Sprintf(`profiles: {p: {scheme: boxo, key: mac, options: {client_id: c}, base_url: 'https://api.example.com',
  proxy: '127.0.0.1:81', proxy_only: %v, allow: {rules: [{body: {/amount: {max: 5}}}]}}}`, only))
		f.wantOutcome(dry(payout("1", "https://shop.example/done?id=1&amount=1")), want)
	}
}
