package file_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sidesign/sidesign/backends"
	"github.com/sidesign/sidesign/backends/backendtest"
	"github.com/sidesign/sidesign/backends/file"
	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
)

func open(t *testing.T, dir, uri string) backends.Key {
	t.Helper()
	key, err := file.Open(uri, backends.Options{Dir: dir})
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func save(t *testing.T, dir string, data []byte) {
	t.Helper()
	if err := os.WriteFile(filepath.Join(dir, "key"), data, 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestContract(t *testing.T) {
	for _, keyType := range algorithm.KeyTypes {
		t.Run(string(keyType), func(t *testing.T) {
			private, err := algorithm.Generate(keyType)
			if err != nil {
				t.Fatal(err)
			}
			dir, uri := t.TempDir(), "file:key"
			if keyType == algorithm.HMAC {
				uri += "?type=hmac"
			}
			save(t, dir, keytest.File(private))
			backendtest.Run(t, backendtest.Fixture{Key: open(t, dir, uri), Private: private, Signs: algorithm.For(keyType)})
		})
	}
}

func TestANewSecretIsANewVersion(t *testing.T) {
	dir := t.TempDir()
	key := open(t, dir, "file:key?type=hmac")
	if _, err := key.Versions(t.Context(), backends.Query{}); !errors.Is(err, backends.ErrGone) {
		t.Errorf("with no file: %v", err)
	}
	var names []string
	for _, secret := range []string{"a", "a", "b"} {
		save(t, dir, []byte(secret))
		versions, err := key.Versions(t.Context(), backends.Query{})
		if err != nil {
			t.Fatal(err)
		}
		names = append(names, versions[0].Name)
	}
	if got := strings.Join(names, " "); got != "secret-1 secret-1 secret-2" {
		t.Errorf("the versions were %s", got)
	}
}

func TestAnEncodedSecretSignsAsItsBytes(t *testing.T) {
	t.Parallel()
	private := keytest.Must(algorithm.NewPrivateKey(algorithm.Secret("\x00\xff secret\n")))
	for query, saved := range map[string]string{
		"type=hmac&encoding=base64": "whsec_AP8gc2VjcmV0Cg==\n",
		"encoding=hex&type=hmac":    "00FF207365637265740A",
	} {
		dir := t.TempDir()
		save(t, dir, []byte(saved))
		backendtest.Run(t, backendtest.Fixture{Key: open(t, dir, "file:key?"+query), Private: private, Signs: algorithm.For(algorithm.HMAC)})
	}
}

func TestBadURIs(t *testing.T) {
	for _, uri := range []string{"file:", "file:key?type=rsa", "file:?type=hmac", "file:key?encoding=hex", "file:key?type=hmac&encoding=base32",
		"file:key?type=hmac&encoding=", "file:key?type=hmac&encodng=hex", "file:key?type=hmac;encoding=hex", "file:key?type=hmac&encoding=hex&encoding=base64"} {
		if _, err := file.Open(uri, backends.Options{}); err == nil {
			t.Errorf("%s was taken", uri)
		}
	}
}
