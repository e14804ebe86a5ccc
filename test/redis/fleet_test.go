// Package redis tests several agents on one real Redis. The script run, beside it, runs these tests.
package redis

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/internal/testrig/redistest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

const (
	payoutURL = "https://api.example.com/v1/payouts"
	payee     = "hush-payee"
)

// durable is what the manual asks of a server.
var durable = []string{"--appendonly", "yes", "--appendfsync", "always"}

// A fleet is what replicas have in common. Each has the profile "p", which may pay 100 a day, and "blox", with no rules.
type fleet struct {
	t          *testing.T
	dir        string
	store, key rig.Fields
	limit      rig.Fields
	env        []string
}

func newFleet(t *testing.T) *fleet {
	if !redistest.Thorough() {
		t.Skip("test/redis/run runs this")
	}
	t.Parallel()
	f := &fleet{t: t, dir: t.TempDir(), limit: rig.Fields{"amount": "/amount", "per": "/to", "max": "100", "window": "24h"}}
	f.key = rig.Fields{"uri": "file:" + f.save("key", string(keytest.File(keytest.New(algorithm.Ed25519))))}
	// The long timeout keeps a busy machine from looking like an outage.
	f.store = rig.Fields{"password": rig.Fields{"file": f.save("password", redistest.Password+"\n")}, "timeout": "20s"}
	f.save("payees", payee+"\n")
	return f
}

func (f *fleet) save(name, text string) (path string) {
	path = filepath.Join(f.dir, name)
	rig.Replace(path, []byte(text))
	return path
}

func (f *fleet) startRedis(args ...string) *redistest.Server {
	server := redistest.Start(f.t, args...)
	f.store["url"] = "redis://" + server.Address
	return server
}

func (f *fleet) config() rig.Fields {
	payouts := rig.Fields{
		"name": "payouts", "methods": "POST", "spend": []any{f.limit},
		"body": rig.Fields{"/to": rig.Fields{"one_of": rig.Fields{"file": filepath.Join(f.dir, "payees")}}},
	}
	return rig.Fields{
		"store": maps.Clone(f.store), "limits": rig.Fields{"timeout": "50s"}, "keys": rig.Fields{"k": f.key},
		"profiles": rig.Fields{
			"blox": rig.Fields{"scheme": "blox", "key": "k", "key_id": "i"},
			"p": rig.Fields{
				"scheme": "straitsx", "key": "k", "key_id": "i", "verify_keys": "k",
				"allow": rig.Fields{"rules": []any{rig.Fields{"methods": "GET"}, payouts}},
			},
		},
	}
}

type replica struct {
	*rig.Agent
	t *testing.T
}

// start also holds the replica to a log with no payee or password in it.
func (f *fleet) start() replica {
	r := replica{rig.NewAgent(os.Getenv("SIDESIGN_BIN")), f.t}
	r.Env = append(r.Env, f.env...)
	f.t.Cleanup(func() {
		defer r.Close()
		if log := r.Log(); strings.Contains(log, "hush") || f.t.Failed() {
			f.t.Errorf("the log ends:\n%s", log[max(0, len(log)-3000):])
		}
	})
	r.Configure(f.config())
	r.Start("/readyz")
	return r
}

func (r replica) pay(sum string) error { return r.payTo(payee, sum) }

func (r replica) payTo(to, sum string) error {
	_, err := r.Sign(r.t.Context(), "p", "POST", payoutURL, fmt.Appendf(nil, `{"amount": %q, "to": %q}`, sum, to))
	return err
}

// received returns a request that the replica has signed, and that spends nothing.
func (r replica) received() *api.Request {
	r.t.Helper()
	sent, err := r.Sign(r.t.Context(), "p", "GET", payoutURL, nil)
	r.want(err, nil)
	return &api.Request{Profile: "p", Method: sent.Method, URL: sent.URL, Headers: sent.Header}
}

func (r replica) verify(request *api.Request) error {
	_, err := r.Client.Verify(r.t.Context(), request)
	return err
}

func (r replica) want(got, want error) {
	r.t.Helper()
	if !errors.Is(got, want) {
		r.t.Fatalf("got %v, want %v", got, want)
	}
}

// untilUsed waits, since a refund may follow its answer, and the store may be on its way back.
func (r replica) untilUsed(want string) {
	rig.Until(want+" is used", func() bool {
		limits, err := r.Client.Spend(r.t.Context())
		return err == nil && limits[0].Used == want
	})
}

func (r replica) run(args ...string) (output string, err error) {
	out, err := r.Command(args...).CombinedOutput()
	return strings.Join(strings.Fields(string(out)), " "), err
}
