package config

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sidesign/sidesign/internal/testrig/keytest"
)

func loadUpstream(t *testing.T, fields string, files map[string]string) (Route, error) {
	dir := t.TempDir()
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	const text = `keys:
  k: {uri: "file:k"}
  again: {uri: "file:k", certificates: [c.pem]}
  bare: {uri: "file:bare"}
  tls: {uri: "file:tls", certificates: [c.pem]}
profiles:
  p:
    <<: {scheme: straitsx, key: k, key_id: i, base_url: "https://bank.example", proxy: "unix:p.sock"}
  q:
    <<: {scheme: straitsx, key: k, key_id: i, base_url: "https://bank.example"}
    `
	if !strings.Contains(fields, "# unproxied") {
		fields += "\n    proxy: unix:q.sock"
	}
	path := filepath.Join(dir, "config.yaml")
	if err := os.WriteFile(path, []byte(text+fields), 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := Load(path, new(Sources))
	if err != nil {
		return Route{}, err
	}
	err = c.ReadSecrets()
	return c.Profiles["q"].Upstream.Route, err
}

func TestUpstreamMistakesAreNamed(t *testing.T) {
	t.Parallel()
	files := map[string]string{"word": "hush\n", "url": "http://u:hush%@egress\n"}
	for fields, want := range map[string]string{
		"upstream: {ca: ca.pem} # unproxied":                              "give the profile a proxy",
		"upstream: {client_key: tls}\n    base_url: http://bank":          "must start with https://",
		"upstream: {client_key: tsl}":                                     `no key "tsl"`,
		"upstream: {client_key: 'pkcs11:object=a?pin-value=hush'}":        "no key",
		"upstream: {client_key: k}":                                       "a key of its own",
		"upstream: {client_key: again}":                                   "a key of its own",
		"upstream: {client_key: bare}":                                    "has no certificates",
		"upstream: {ca: word}":                                            "upstream: ca: ",
		"upstream: {ca: '-----BEGIN hush'}":                               "path of a file",
		"upstream: {ca: absent, proxy: {file: url}}":                      "percent-encoded",
		"upstream: {proxy: 'socks5://u:hush@egress'}":                     "SOCKS",
		"upstream: {proxy_credentials: 'u:hush'}":                         "needs proxy",
		"upstream: {proxy: egress, proxy_credentials: {file: word}}":      "USER:PASSWORD",
		"upstream: {proxy: 'u:hush@egress', proxy_credentials: 'u:hush'}": "in one place",
	} {
		_, err := loadUpstream(t, fields, files)
		if text := fmt.Sprint(err); !strings.Contains(text, want) || !strings.Contains(text, "config.yaml:11") || strings.Contains(text, "hush") {
			t.Errorf("%s: got %v", fields, err)
		}
	}
}

func TestARouteIsTheSameHoweverItsFilesWereSaved(t *testing.T) {
	t.Parallel()
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	der := keytest.Must(x509.CreateCertificate(rand.Reader, new(x509.Certificate), new(x509.Certificate), key.Public(), key))
	text := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	const fields = "upstream: {ca: ca, proxy: 'egress:3128', proxy_credentials: {file: login}}"
	want := keytest.Must(loadUpstream(t, "upstream: {ca: ca, proxy: 'http://u:p%40%20w@egress:3128'}", map[string]string{"ca": text}))
	for _, files := range []map[string]string{
		{"ca": string(der), "login": "u:p@ w"},
		{"ca": "\ufeffsubject=bank\r\n" + strings.ReplaceAll(text, "\n", "\r\n"), "login": "\ufeffu:p@ w\r\n"},
	} {
		if got, err := loadUpstream(t, fields, files); err != nil || !got.Equal(want) || !got.Roots.Equal(want.Roots) {
			t.Errorf("%q: got %v, %v", files, got, err)
		}
	}
	if other := keytest.Must(loadUpstream(t, fields, map[string]string{"ca": text, "login": "u:other"})); other.Equal(want) {
		t.Error("other credentials give the same route")
	}
}
