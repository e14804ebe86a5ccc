package guard

import (
	"testing"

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
