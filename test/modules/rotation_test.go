// Package modules rotates keys under load on real PKCS#11 modules, which the script run sets up.
package modules

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/keyfile"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/provider"
	"github.com/sidesign/sidesign/test/internal/rig"
)

// A trial is one label in the token, with an agent that signs for Boxo, which takes every type of key.
type trial struct {
	*rig.Site
	t            *testing.T
	uri, keyType string
	onFile       sync.Map // the provider.Key of each version
}

func (r *trial) run(input string, args ...string) string {
	r.t.Helper()
	var output []byte
	rig.Until("the token's store is free", func() bool {
		var complaint strings.Builder
		var err error
		command := r.Command(args...)
		command.Stdin, command.Stderr = strings.NewReader(input), &complaint
		if output, err = command.Output(); err != nil && !strings.Contains(complaint.String(), "run the command again") {
			r.t.Fatalf("%s: %v: %s", args[:2], err, &complaint)
		}
		return err == nil
	})
	return strings.TrimSpace(string(output))
}

func (r *trial) add() (version string) {
	var material any
	if r.keyType == "hmac" {
		secret := rand.Text()
		version, material = r.run(secret, "hsm", "import", r.uri, "-", "--hmac", "--print-version"), []byte(secret)
	} else {
		version = r.run("", "hsm", "generate", r.uri, "--type", r.keyType, "--print-version")
		material = keytest.Must(keyfile.Parse([]byte(r.run("", "keys", r.uri, "--version", version)))).Public.Crypto()
	}
	r.onFile.Store(version, provider.Key{Hash: "sha256", Material: material})
	return version
}

// pay checks a signature against the version that the answer names.
func (r *trial) pay() (version string, err error) {
	signed, err := r.Client.Sign(context.Background(), &api.Request{Profile: "p", Method: http.MethodGet, URL: rig.PayoutURL})
	if err != nil {
		return "", err
	}
	sent := provider.Request{Method: http.MethodGet, URL: rig.PayoutURL, Header: http.Header{}}
	for name, value := range signed.Headers {
		sent.Header.Set(name, value)
	}
	onFile, _ := r.onFile.Load(signed.Key.Version)
	key, _ := onFile.(provider.Key)
	_, err = provider.Verify("boxo", sent, func(string) provider.Key { return key })
	return signed.Key.Version, err
}

// startLoad runs 16 callers, none of whose requests may fail.
func (r *trial) startLoad() (stop func()) {
	var callers sync.WaitGroup
	var stopped atomic.Bool
	var signed atomic.Int64
	for range 16 {
		callers.Go(func() {
			for ; !stopped.Load(); signed.Add(1) {
				if version, err := r.pay(); err != nil {
					r.t.Errorf("a request failed (version %q): %v", version, err)
					return
				}
			}
		})
	}
	return sync.OnceFunc(func() {
		stopped.Store(true)
		callers.Wait()
		r.t.Logf("%d signatures", signed.Load())
	})
}

func TestRotationUnderLoad(t *testing.T) {
	template := os.Getenv("SIDESIGN_TEST_TOKEN")
	if template == "" {
		t.Skip("test/modules/run runs this")
	}
	for keyType := range strings.FieldsSeq(os.Getenv("SIDESIGN_TEST_TYPES")) {
		t.Run(keyType, func(t *testing.T) {
			r := &trial{Site: rig.NewSite(os.Getenv("SIDESIGN_BIN")), t: t, uri: strings.Replace(template, "LABEL", "rotated-"+keyType, 1), keyType: keyType}
			defer r.Close()
			r.Env = append(os.Environ(), r.Env...)
			r.Keys["k"] = rig.Fields{"uri": r.uri, "refresh": "500ms"}
			r.Profiles["p"] = rig.UsualSuite("boxo").Profile("k", nil)
			defer r.explainFailure()
			r.rotate()
		})
	}
}

// explainFailure shows the agent's log and its last word, also when the rig has panicked.
func (r *trial) explainFailure() {
	if cause := recover(); cause != nil {
		r.t.Error(cause)
	}
	if !r.t.Failed() {
		return
	}
	log, _ := os.ReadFile(r.LogPath())
	for line := range strings.Lines(string(log)) {
		if !strings.Contains(line, `"audit"`) {
			r.t.Log(strings.TrimSpace(line))
		}
	}
	r.t.Log(r.pay())
}

func (r *trial) rotate() {
	current := r.add()
	r.Serve()
	stop := r.startLoad()
	defer stop()
	// Disabling is the manual's way. Destroying the live key is the one that modules take worst.
	for _, step := range []string{"disable", "remove", "remove", "disable"} {
		next := r.add()
		r.run("", "hsm", step, r.uri, "--version", current)
		rig.Until("version "+next+" signs", func() bool { version, _ := r.pay(); return version == next || r.t.Failed() })
		if step == "disable" {
			r.run("", "hsm", "remove", r.uri, "--version", current)
		}
		current = next
	}
	stop()
	r.run("", "hsm", "disable", r.uri)
	rig.Until("the emergency stop holds", func() bool { _, err := r.pay(); return errors.Is(err, api.KeyUnavailable) })
	if code := r.Stop(); code != 0 {
		r.t.Errorf("the agent exited with %d", code)
	}
}
