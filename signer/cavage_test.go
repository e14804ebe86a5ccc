package signer

import (
	"encoding/base64"
	"strings"
	"testing"
	"time"

	"github.com/sidesign/sidesign/internal/algorithm"
)

func TestCavageHeaders(t *testing.T) {
	for _, c := range []struct {
		options      string
		key          algorithm.KeyType
		header, want string
	}{
		{"", "rsa", "Signature", `keyId="kid",algorithm="rsa-sha256",headers="(request-target) host date digest"`},
		{"hash: sha512, components: date", "hmac", "Signature", `keyId="kid",algorithm="hmac-sha512",headers="date"`},
		{"components: date", "p256", "Signature", `keyId="kid",algorithm="ecdsa-sha256",headers="date"`},
		{"components: date", "ed25519", "Signature", `keyId="kid",algorithm="hs2019",headers="date"`},
		{"components: date, rsa_padding: pss", "rsa", "Signature", `keyId="kid",algorithm="hs2019",headers="date"`},
		{"components: date, hs2019: true, header: Authorization", "rsa", "Authorization", `Signature keyId="kid",algorithm="hs2019",headers="date"`},
		{"components: [(created), (expires)], backdate: 5s, expires_in: 1m", "rsa", "Signature",
			`keyId="kid",algorithm="hs2019",created=1699999995,expires=1700000055,headers="(created) (expires)"`},
	} {
		p := newParty("cavage", c.options, c.key)
		sent := must(p.sign(post("{}")))
		if got, _, _ := strings.Cut(sent.get(c.header), ",signature="); got != c.want {
			t.Errorf("got %s, want %s", got, c.want)
		}
		if _, err := p.verify(sent.wire); err != nil {
			t.Errorf("%s: %v", c.want, err)
		}
	}
}

func TestReceivedCavage(t *testing.T) {
	p := newParty("cavage", "", algorithm.HMAC)
	sent := must(p.sign(post("{}")))
	change := func(old, replacement string) wire { return sent.replacing("Signature", old, replacement) }
	p.expect(t, []receivedCase{
		{"spaces", change(`",headers="`, `" , headers = "`), ""},
		{"an unknown parameter", change("keyId", `x-version_2="a,b",keyId`), ""},
		{"the scheme's name in front", change("keyId", "Signature keyId"), ""},
		{"hs2019", change("hmac-sha256", "hs2019"), ""},
		{"no algorithm", change(`algorithm="hmac-sha256",`, ""), ""},
		{"another algorithm", change("hmac-sha256", "rsa-sha256"), "another algorithm"},
		{"no header", sent.with("Signature"), "no Signature header"},
		{"an open quote", change(`"kid"`, `"kid`), "pairs"},
		{"a parameter twice", change("keyId", `HEADERS="date",keyId`), "repeats"},
		{"no base64", change(`signature="`, `signature="*`), "not base64"},
		{"no signature", change("signature=", "other="), "missing"},
		{"an empty list", change("(request-target) host date digest", ""), "from 1 to 64"},
		{"no list", change("headers=", "other="), `does not cover "(request-target)"`},
		{"a name twice", change("host date", "host host date"), "twice"},
		{"an unknown part", change("host", "(keyid) host"), "not a header's name"},
		{"a header that is absent", change("host", "x-gone host"), "does not have"},
		{"the digest left out", change(" digest", ""), `does not cover "digest"`},
		{"(created) with no value", change("host", "(created) host"), "not a Unix time"},
		{"no date", sent.with("Date", "yesterday"), "not an HTTP"},
		{"another body", sent.withBody("[]"), "does not match"},
		{"a digest that is not base64", sent.with("Digest", "SHA-256=*"), "does not match"},
	})
	_, err := newParty("cavage", "header: Authorization", algorithm.HMAC).verify(sent.with("Authorization", "Bearer t"))
	wantError(t, err, "does not start with Signature")
}

func TestCavageBelievesOnlyWhatIsSigned(t *testing.T) {
	p := newParty("cavage", "", algorithm.HMAC)
	claim := must(p.verify(must(p.sign(post("{}"))).replacing("Signature", "keyId", "created=1800000000,expires=1900000000,keyId")))
	if claim.Created.Unix() != testTime.Unix() || !claim.Expires.IsZero() || claim.KeyID != "" {
		t.Errorf("the claim is %+v", claim)
	}
	p = newParty("cavage", "components: [(created), (expires)]", algorithm.HMAC)
	claim = must(p.verify(must(p.sign(get("https://a.example/"))).with("Date", "Mon, 01 Jan 2035 00:00:00 GMT")))
	if claim.Created.Unix() != testTime.Unix() || claim.Expires.Sub(claim.Created) != 5*time.Minute {
		t.Errorf("the claim is %+v", claim)
	}
}

// Fintecture's SDKs for JavaScript, Python and PHP each write the zone in their own way.
func TestCavageReadsEachSpellingOfADate(t *testing.T) {
	p := newParty("cavage", "components: date", algorithm.HMAC)
	for _, date := range []string{"Tue, 14 Nov 2023 22:13:20 GMT", "Tue, 14 Nov 2023 22:13:20 -0000", "Tue, 14 Nov 2023 23:13:20 +0100"} {
		signature := base64.StdEncoding.EncodeToString(p.signBase([]byte("date: " + date)))
		claim, err := p.verify(get("https://a.example/").with("Date", date).with("Signature", `signature="`+signature+`"`))
		if err != nil || claim.Created.Unix() != testTime.Unix() {
			t.Errorf("%s: got %v, %v", date, claim.Created, err)
		}
	}
}

func TestAnRFC9421DeliveryCannotEvadeAProfilesOwnDemands(t *testing.T) {
	sender := newParty("rfc9421", `components: ["@method", "@target-uri", content-digest]`, algorithm.RSA)
	delivery := must(sender.sign(post("{}"))).wire
	for options, passes := range map[string]bool{"": true, "components: [host, date, x-tenant]": false, "set_headers: {X-Tenant: a}": false} {
		if _, err := newParty("mastodon", options, algorithm.RSA).verify(delivery); (err == nil) != passes {
			t.Errorf("%q: %v", options, err)
		}
	}
}
