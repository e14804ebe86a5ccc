// Package keyring follows a key's versions in the background, chooses the one that each profile
// signs with, and makes the backend call with its queue, deadline, retries, failover and check.
//
// It keeps these rules, which model_test.go checks over random histories:
//
//  1. A signature fits the id, the header values and the certificate that go out with it.
//  2. Only a fact about a version moves a profile off it.
//  3. With a usable version in the backend, signing resumes within 2 s of the last failed call.
//  4. A version that a good look-up has left out is not asked to sign again.
//  5. A replica signs only in an outage of the first place, and never after that place has refused.
package keyring

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/sidesign/sidesign/backends"
	"github.com/sidesign/sidesign/internal/algorithm"
)

// A Key is a backend's key, and its replicas. It lives until its last Binding is closed.
type Key struct {
	Name string
	Spec Spec

	places  []*place              // the key's own, then its replicas
	source  atomic.Pointer[place] // the one whose versions the profiles choose from
	log     hclog.Logger
	check   func(algorithm.Algorithm, *algorithm.PublicKey, []byte, algorithm.Signature) error // of what a backend returns
	retries retryBudget
	life    context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	closed  chan struct{}

	mu           sync.Mutex
	bindings     map[*Binding]struct{}
	certificates []Certificate
}

// NewKey opens a key. Nothing is looked up until LookUp is called.
func NewKey(name string, spec Spec, log hclog.Logger) (*Key, error) {
	opened, err := spec.openAll()
	if err != nil {
		return nil, err
	}
	return newKey(name, spec, log, opened...), nil
}

// newKey takes one backend for each of the spec's places.
func newKey(name string, spec Spec, log hclog.Logger, opened ...backends.Key) *Key {
	k := &Key{Name: name, Spec: spec, log: log.With("key", name), check: algorithm.Algorithm.Verify, closed: make(chan struct{}), bindings: map[*Binding]struct{}{}}
	k.life, k.stop = context.WithCancel(context.Background())
	for _, file := range spec.certificateFiles() {
		k.certificates = append(k.certificates, Certificate{File: file})
	}
	for i, at := range spec.places() {
		p := &place{spec: at, backend: opened[i], log: k.log, gate: gate{places: make(chan struct{}, at.width())}, wake: make(chan struct{}, 1)}
		if i > 0 {
			p.replica = at.whereabouts()
			p.log = k.log.With("replica", p.replica)
		}
		k.places = append(k.places, p)
	}
	k.source.Store(k.places[0])
	return k
}

func (k *Key) String() string { return fmt.Sprintf("key %q (%s)", k.Name, k.Spec) }

// LookUp asks for a look-up, in every place, that starts no sooner than now. It returns a channel that is closed when all have ended.
func (k *Key) LookUp() <-chan struct{} {
	k.mu.Lock()
	defer k.mu.Unlock()
	var ends []<-chan struct{}
	for _, p := range k.places {
		ends = append(ends, k.askForLookUp(p))
	}
	all := make(chan struct{})
	go func() {
		defer close(all)
		for _, end := range ends {
			select {
			case <-end:
			case <-k.life.Done():
			}
		}
	}()
	return all
}

// NeedsLookUp reports whether a reload should look the key up: a binding waits for it, or its local files may have changed.
func (k *Key) NeedsLookUp() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	for b := range k.bindings {
		if choice := b.choice.Load(); choice == nil || choice.Active == nil {
			return true
		}
	}
	return len(k.certificates) > 0 || slices.ContainsFunc(k.places, func(p *place) bool {
		_, readsFiles := p.backend.(backends.FileReader)
		return readsFiles
	})
}

// LastGoodLookUp returns when a look-up in the key's first place last succeeded, or the zero time.
func (k *Key) LastGoodLookUp() time.Time {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.places[0].goodAt
}

// chooseAll has every binding choose anew, if there is anything to choose from. The caller holds mu.
func (k *Key) chooseAll() {
	if !k.pickSource() {
		return
	}
	source := k.source.Load()
	for b := range k.bindings {
		// A look-up that was under way when a binding came has not read its tag. The next one will.
		if source.failure != nil || source.hasRead(b.use.ID.Tag) {
			b.choose()
		}
	}
}

func (k *Key) unbind(b *Binding) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if delete(k.bindings, b); len(k.bindings) == 0 && k.life.Err() == nil {
		k.stop()
		go k.closeBackends()
	}
}

// AwaitClose returns at once if the key still has a binding, and else when its backends have been closed.
func (k *Key) AwaitClose(ctx context.Context) {
	k.mu.Lock()
	bound := len(k.bindings) > 0
	k.mu.Unlock()
	if !bound {
		select {
		case <-k.closed:
		case <-ctx.Done():
		}
	}
}

func (k *Key) closeBackends() {
	defer close(k.closed)
	k.workers.Wait()
	for _, p := range k.places {
		if err := p.backend.Close(); err != nil {
			p.log.Warn("closing the key failed", "error", err)
		}
	}
}
