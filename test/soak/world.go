package main

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/hsmtest"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/internal/testrig/kmstest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

const (
	faultLength = 200 * time.Millisecond
	// recovery is how long after a fault its backend's requests may still be refused.
	recovery = timeout + time.Second
)

// A world is an agent on all four backends, and what befalls them.
type world struct {
	site     *rig.Site
	stores   []rig.Store
	profiles []*rig.Profile
	troubles []trouble
	// excusedUntil is in Unix nanoseconds. At any other time, no request of the profile may fail.
	excusedUntil               map[*rig.Profile]*atomic.Int64
	rotations, reloads, faults int
}

type trouble struct {
	profile *rig.Profile
	start   func() (end func())
}

func newWorld(binary string) *world {
	token, aws, gcp, site := rig.NewFaultyToken(), rig.NewAWS(), rig.NewGCP(), rig.NewSite(binary)
	w := &world{site: site, stores: []rig.Store{token, aws, gcp, &rig.Files{Dir: site.Dir}}, excusedUntil: map[*rig.Profile]*atomic.Int64{}}
	bloxP256 := rig.Suite{Provider: "blox", Algorithm: algorithm.Algorithm{Key: algorithm.P256, Hash: algorithm.SHA256}}
	for i, name := range []string{"pkcs11", "awskms", "gcpkms", "file"} {
		p := site.AddProfile(name, []rig.Suite{bloxP256, rig.UsualSuite("straitsx")}[i%2], w.stores[i], nil)
		p.Key["refresh"], w.profiles, w.excusedUntil[p] = "200ms", append(w.profiles, p), new(atomic.Int64)
	}
	site.Config["limits"] = rig.Fields{"timeout": timeout.String()}
	site.Serve()

	f := token.Faults
	hsmFaults := []func(){f.LogOut, f.DropSessions, f.Reset, f.Break, f.Unplug, func() { f.Hang(hsmtest.Sign, 2) }}
	cloudFaults := []kmstest.Fault{kmstest.Throttle, kmstest.Fail, kmstest.Hang, kmstest.Deny, kmstest.Forge}
	for i, fault := range hsmFaults {
		w.troubles = append(w.troubles, trouble{w.profiles[0], func() func() { fault(); return f.Heal }})
		for j, server := range []*kmstest.Server{aws.Server, gcp.Server} {
			start := server.Outage
			if i < len(cloudFaults) {
				start = func() func() { return server.Inject(kmstest.Rule{Fault: cloudFaults[i]}) }
			}
			w.troubles = append(w.troubles, trouble{w.profiles[1+j], start})
		}
	}
	return w
}

func (w *world) close() {
	w.site.Close()
	for _, store := range w.stores {
		store.Close()
	}
}

func (w *world) excuses(p *rig.Profile) func(api.Code) bool {
	return func(code api.Code) bool {
		return code != api.Internal && (code == api.Overloaded || code.Status() >= 500) && time.Now().UnixNano() < w.excusedUntil[p].Load()
	}
}

// disturb rotates a key, reloads a changed config and injects a fault, in turn, until ctx ends.
func (w *world) disturb(ctx context.Context) {
	for ctx.Err() == nil {
		p := w.profiles[w.rotations%len(w.profiles)]
		p.AddVersion(keytest.New(p.Suite.Key))()
		w.rotations++

		w.reloads++
		w.profiles[w.reloads%3].Key["refresh"] = fmt.Sprintf("%dms", 200+w.reloads%50)
		w.site.Configure(w.site.Config)
		w.site.Reload()

		next := w.troubles[w.faults%len(w.troubles)]
		w.excusedUntil[next.profile].Store(time.Now().Add(faultLength + recovery).UnixNano())
		end := next.start()
		time.Sleep(faultLength)
		end()
		w.faults++
		time.Sleep(time.Second)
	}
}
