package signer

import (
	"bytes"
	"strings"
	"testing"

	"github.com/sidesign/sidesign/internal/algorithm"
)

// FuzzEditedSignature replaces a stretch of a genuine signature's text. What still verifies must claim just what was signed.
// The input is an edit rather than the text, since each fuzzing process has its own keys and nonces.
func FuzzEditedSignature(f *testing.F) {
	type sample struct {
		party
		header string // or "" for the query
		sent   signed
		claim  *Claim
	}
	var samples []sample
	for i, c := range []struct {
		scheme, options, header string
		key                     algorithm.KeyType
	}{
		{"jws", neededOptions["jws"], "Authorization", algorithm.HMAC},
		{"jws", `payload_template: "{payload}", jose_header: {iat: "{timestamp}"}`, "Authorization", algorithm.HMAC},
		{"jws", `payload_template: "{request_method} {path}\n{header_lines}{payload}", signed_headers: [Content-Type], detached: true,
			jose_header: {iat: "{timestamp}", names: "{header_names}", b64: false, crit: [b64]}`, "Authorization", algorithm.HMAC},
		{"cybersource", neededOptions["cybersource"], "Authorization", algorithm.HMAC},
		{"stripe-webhook", "", "Stripe-Signature", algorithm.HMAC},
		{"standard-webhooks", "", "Webhook-Signature", algorithm.HMAC},
		{"mastercard", "", "Authorization", algorithm.RSA},
		{"binance", "", "", algorithm.HMAC},
		{"cavage", "components: [(created), (expires), digest]", "Signature", algorithm.HMAC},
		{"rfc9421", "", "Signature", algorithm.HMAC},
	} {
		p := newParty(c.scheme, c.options, c.key)
		sent := must(p.sign(post("{}")))
		samples = append(samples, sample{p, c.header, sent, must(p.verify(sent.wire))})
		f.Add(uint8(i), uint16(0), uint8(0), "")
		for _, added := range []string{".", "=", ",v1=00,t=1", " v1,AA==", "&timestamp=1&signature=00", `,created=1`, ", sig2=:AA==:"} {
			f.Add(uint8(i), ^uint16(0), uint8(0), added)
		}
	}
	f.Fuzz(func(t *testing.T, which uint8, at uint16, dropped uint8, added string) {
		edit := func(text string) string {
			start := min(int(at), len(text))
			return text[:start] + added + text[min(start+int(dropped), len(text)):]
		}
		s := samples[int(which)%len(samples)]
		edited := s.sent.wire
		if start, query, _ := strings.Cut(edited.url, "?"); s.header == "" {
			edited.url = start + "?" + edit(query)
		} else {
			edited = edited.with(s.header, edit(edited.get(s.header)))
		}
		claim, err := s.verify(edited)
		if err == nil && (string(claim.Bases[0]) != s.sent.base || !bytes.Equal(claim.Signature, s.claim.Signature) || claim.Untimed ||
			!claim.Created.Equal(s.claim.Created) || !claim.Expires.Equal(s.claim.Expires) || claim.Nonce != s.claim.Nonce || claim.KeyID != s.claim.KeyID) {
			t.Fatalf("%v verifies as %+v", edited, claim)
		}
	})
}
