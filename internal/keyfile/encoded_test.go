package keyfile

import (
	"encoding/base64"
	"encoding/hex"
	"strings"
	"testing"

	"github.com/sidesign/sidesign/internal/algorithm"
)

// RFC 8032, section 7.1, test 1.
const (
	seedHex   = "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60"
	publicHex = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"
)

func base64Of(hexText string) string {
	return base64.StdEncoding.EncodeToString(must(hex.DecodeString(hexText)))
}

func TestEncodedSecrets(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("\xfb\xff\x00", 20)
	for _, c := range []struct{ encoding, saved, want string }{
		{"base64", "+/8=", "\xfb\xff"},
		{"base64", "+/8", "\xfb\xff"},
		{"base64", "-_8\n", "\xfb\xff"},
		{"base64", "\ufeff whsec_+/8= \r\n\r\n", "\xfb\xff"},
		{"base64", "\xff\xfe+\x00/\x008\x00=\x00", "\xfb\xff"},
		{"base64", strings.Repeat("+/8A", 19) + "\n+/8A\n", long},
		{"hex", "FBff0a\n", "\xfb\xff\n"},
		{"hex", "whsec_00", "\x00"},
		{"hex", strings.Repeat(strings.Repeat("fbff00", 10)+"\n", 2), long},
		{"", "whsec_+/8=\n", "whsec_+/8="}, // Stripe's key is the whole text
	} {
		key, err := must(Parser(TypeSecret, c.encoding))([]byte(c.saved))
		if err != nil || string(key.Private.Crypto().(algorithm.Secret)) != c.want {
			t.Errorf("%q as %s is not read as %q (%v)", c.saved, c.encoding, c.want, err)
		}
	}
}

func TestBareEd25519Keys(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		fileType, encoding, saved string
		private                   bool
	}{
		{"", "", base64Of(seedHex+publicHex) + "\n", true},
		{"", "", "whsk_" + base64Of(seedHex), true},
		{"", "", "whpk_" + base64Of(publicHex), false},
		{TypeEd25519Seed, "", base64Of(seedHex), true},
		{TypeEd25519Seed, "", base64Of(seedHex + publicHex), true},
		{TypeEd25519Seed, "hex", seedHex, true},
		{TypeEd25519Public, "", base64Of(publicHex), false},
		{TypeEd25519Public, "hex", publicHex, false},
	} {
		key, err := must(Parser(c.fileType, c.encoding))([]byte(c.saved))
		if err != nil || hex.EncodeToString(key.Public.Point()) != publicHex || (key.Private != nil) != c.private {
			t.Errorf("%+v: got %+v, %v", c, key, err)
		}
	}
}

func TestBadEncodedKeysNameTheCauseAndQuoteNothing(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ fileType, encoding, saved, want string }{
		{TypeSecret, "base64", "whsec_\n", "empty"},
		{TypeSecret, "base64", `"QUJD"`, "not valid base64"},
		{TypeSecret, "base64", "QUJD+_", "not valid base64"},
		{TypeSecret, "base64", "QUJD\nQUJD", "several lines"},
		{TypeSecret, "base64", "whpk_QUJDQUJ", "stray whpk_"},
		{TypeSecret, "base64", "QUJD\x00", "NUL"},
		{TypeSecret, "hex", "abc", "not valid hex"},
		{TypeSecret, "hex", "QUJD", "not valid hex"},
		{TypeEd25519Seed, "", "QUJD", "3 bytes"},
		{TypeEd25519Seed, "hex", seedHex + seedHex, "not the Ed25519 public key"},
		{TypeEd25519Seed, "", block("PRIVATE KEY", []byte("ABC")), "PEM"},
		{TypeEd25519Public, "hex", publicHex + "00", "33 bytes"},
		{"", "", base64Of(seedHex), "ed25519-seed"},
		{"", "", base64Of(seedHex + seedHex), "hmac"},
	} {
		_, err := must(Parser(c.fileType, c.encoding))([]byte(c.saved))
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "Q") {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}
