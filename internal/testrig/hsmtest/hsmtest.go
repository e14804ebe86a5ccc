// Package hsmtest gives tests a real SoftHSM token, and a module that wraps SoftHSM to inject faults.
//
// SoftHSM finds a token through the environment. Give Token.Env to an agent that is a child process,
// or call Token.Use before opening a key in this one. The methods that change a token each run in a
// process of their own, as an operator's commands do, so any number of tokens can be filled at once.
package hsmtest

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Every token has this label and user PIN.
const (
	Label = "sidesign-test"
	PIN   = "test-pin-4816"
)

// A Token is a SoftHSM token in a folder of its own.
type Token struct {
	Dir     string
	Module  string // SoftHSM's library
	PINFile string // holds PIN; a test may overwrite it

	store string
}

// New makes an empty token that lasts as long as the test. A missing SoftHSM fails the test.
func New(t testing.TB) *Token {
	t.Helper()
	token, err := Create(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	return token
}

// Create makes an empty token in dir, which the caller removes.
func Create(dir string) (*Token, error) {
	token, err := layOut(dir)
	if err != nil {
		return nil, err
	}
	return token, token.AddToken(Label)
}

// Copy makes a token that lasts as long as the test, and starts with what t holds. That is quicker than filling one.
func (t *Token) Copy(tb testing.TB) *Token {
	tb.Helper()
	token, err := layOut(tb.TempDir())
	if err == nil {
		err = os.CopyFS(token.store, os.DirFS(t.store))
	}
	if err != nil {
		tb.Fatal(err)
	}
	return token
}

func layOut(dir string) (*Token, error) {
	module, err := findModule()
	if err != nil {
		return nil, err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	token, store := &Token{Dir: dir, Module: module, PINFile: filepath.Join(dir, "pin")}, filepath.Join(dir, "tokens")
	return token, errors.Join(
		os.MkdirAll(store, 0o700),
		os.WriteFile(token.PINFile, []byte(PIN+"\n"), 0o600),
		token.keepIn(store),
	)
}

// AddToken makes another token in the same module, with the same PIN.
func (t *Token) AddToken(label string) error {
	util := exec.Command("softhsm2-util", "--module", t.Module, "--init-token", "--free", "--label", label, "--pin", PIN, "--so-pin", "so-"+PIN)
	util.Env = append(os.Environ(), t.Env())
	if output, err := util.CombinedOutput(); err != nil {
		return fmt.Errorf("softhsm2-util: %w: %s\n%s", err, output, getHint)
	}
	return nil
}

const getHint = `hint: run the tests with make test, or after: eval "$(softhsm/get.sh)"`

func findModule() (string, error) {
	if path := os.Getenv("SOFTHSM2_MODULE"); path != "" {
		return filepath.Abs(path)
	}
	for _, dir := range []string{"/usr/lib/softhsm", "/usr/lib64/pkcs11", "/usr/lib/pkcs11", "/usr/local/lib/softhsm", "/opt/homebrew/lib/softhsm"} {
		path := filepath.Join(dir, "libsofthsm2.so")
		if _, err := os.Stat(path); err == nil {
			return path, nil
		}
	}
	return "", errors.New("SoftHSM is not installed, and SOFTHSM2_MODULE is not set\n" + getHint)
}

func (t *Token) config() string { return filepath.Join(t.Dir, "softhsm2.conf") }

// Env returns the NAME=VALUE entry that a child process needs to find the token.
func (t *Token) Env() string { return "SOFTHSM2_CONF=" + t.config() }

// Use lets this process find the token. SoftHSM reads its configuration when it is initialised, so
// every key of an earlier token must have been closed, and the test cannot be a parallel one.
func (t *Token) Use(tb testing.TB) { tb.Setenv("SOFTHSM2_CONF", t.config()) }

// URI returns the URI of the key with this label.
func (t *Token) URI(label string) string { return t.uri(t.Module, label) }

func (t *Token) uri(module, label string) string {
	return fmt.Sprintf("pkcs11:token=%s;object=%s?module-path=%s&pin-source=file:%s", Label, escape(label), escapePath(module), escapePath(t.PINFile))
}

func escape(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

func escapePath(path string) string { return strings.ReplaceAll(escape(path), "%2F", "/") }
