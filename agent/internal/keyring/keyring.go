// Package keyring follows a key's versions in the background, chooses the one that each profile
// signs with, and makes the backend call with its queue, deadline, retries and check.
package keyring

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/sidesign/sidesign/backends"
)

const (
	lookUpTimeout = 10 * time.Second
	// While a profile cannot sign, its key is polled after firstHurry, then ever more slowly up to lastHurry.
	firstHurry = 500 * time.Millisecond
	lastHurry  = 30 * time.Second
)

// A Key is a backend's key with the last good list of its versions. It lives until its last Binding is closed.
type Key struct {
	Name string
	Spec Spec

	backend backends.Key
	log     hclog.Logger
	gate    gate
	retries retryBudget
	wake    chan struct{}
	stop    context.CancelFunc // nil until polling starts
	closed  chan struct{}

	mu           sync.Mutex
	bindings     map[*Binding]struct{}
	versions     []backends.Version
	certificates []Certificate
	tags         []string // those that versions was read with
	goodAt       time.Time
	failure      error // of the last look-up
	// refused holds versions that the backend lists but would not sign with, until the next periodic look-up.
	refused map[identity]refusal
	next    chan struct{} // closed when the look-up that has been asked for ends
}

type identity struct{ name, fingerprint string }

func identify(v backends.Version) identity { return identity{v.Name, v.Public.Fingerprint()} }

type refusal struct {
	cause    error
	lookedUp <-chan struct{}
}

// NewKey opens a key. Nothing is looked up until LookUp is called.
func NewKey(name string, spec Spec, log hclog.Logger) (*Key, error) {
	backend, err := spec.Open()
	if err != nil {
		return nil, err
	}
	return newKey(name, spec, backend, log), nil
}

func newKey(name string, spec Spec, backend backends.Key, log hclog.Logger) *Key {
	var certificates []Certificate
	for _, file := range spec.certificateFiles() {
		certificates = append(certificates, Certificate{File: file})
	}
	return &Key{
		certificates: certificates,
		Name:         name, Spec: spec, backend: backend, log: log.With("key", name),
		gate: gate{places: make(chan struct{}, spec.width())}, wake: make(chan struct{}, 1), closed: make(chan struct{}),
		bindings: map[*Binding]struct{}{}, refused: map[identity]refusal{},
	}
}

func (k *Key) String() string { return fmt.Sprintf("key %q (%s)", k.Name, k.Spec) }

// LookUp asks for a look-up that starts no sooner than now, and returns a channel that is closed when it ends.
func (k *Key) LookUp() <-chan struct{} {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.askForLookUp()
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
	_, readsFiles := k.backend.(backends.FileReader)
	return readsFiles || len(k.certificates) > 0
}

// LastGoodLookUp returns when a look-up last succeeded, or the zero time.
func (k *Key) LastGoodLookUp() time.Time {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.goodAt
}

func (k *Key) askForLookUp() <-chan struct{} {
	if k.stop == nil {
		var ctx context.Context
		ctx, k.stop = context.WithCancel(context.Background())
		go k.poll(ctx)
	}
	if k.next == nil {
		k.next = make(chan struct{})
		k.wake <- struct{}{} // never full: lookUp empties it whenever it takes next
	}
	return k.next
}

func (k *Key) poll(ctx context.Context) {
	defer k.closeBackend()
	hurry := firstHurry
	for ctx.Err() == nil {
		k.lookUp(ctx)
		pause := k.Spec.refresh()
		if stuck, limping := k.health(); stuck {
			pause, hurry = min(pause, hurry), min(2*hurry, lastHurry)
		} else if hurry = firstHurry; limping {
			pause = min(pause, lastHurry)
		}
		// The jitter keeps replicas that started together from polling together.
		timer := time.NewTimer(pause + rand.N(pause/5))
		select {
		case <-k.wake:
		case <-timer.C:
		case <-ctx.Done():
		}
		timer.Stop()
	}
}

func (k *Key) health() (stuck, limping bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for b := range k.bindings {
		choice := b.choice.Load()
		stuck = stuck || choice != nil && choice.Active == nil
	}
	return stuck, len(k.refused) > 0
}

func (k *Key) lookUp(ctx context.Context) {
	query, done := k.beginLookUp()
	if done != nil {
		defer close(done)
	}
	versions, err := k.ask(ctx, query)
	if ctx.Err() != nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	switch {
	case err != nil && (k.failure == nil || k.failure.Error() != err.Error()):
		k.log.Warn("look-up failed; the last good answer stays in use", "error", err)
	case err == nil && k.failure != nil:
		k.log.Info("look-up works again")
	}
	if k.failure = err; err == nil {
		k.versions, k.tags, k.goodAt = versions, query.Tags, time.Now()
	}
	k.readCertificates()
	for b := range k.bindings {
		b.readIDFile()
		b.choose()
	}
}

func (k *Key) beginLookUp() (query backends.Query, done chan struct{}) {
	k.mu.Lock()
	defer k.mu.Unlock()
	select {
	case <-k.wake:
	default:
	}
	done, k.next = k.next, nil
	if query.Routine = done == nil; query.Routine {
		clear(k.refused)
	}
	for b := range k.bindings {
		if tag := b.use.ID.Tag; tag != "" && !slices.Contains(query.Tags, tag) {
			query.Tags = append(query.Tags, tag)
		}
	}
	slices.Sort(query.Tags)
	return query, done
}

func (k *Key) ask(ctx context.Context, query backends.Query) (versions []backends.Version, err error) {
	ctx, cancel := context.WithTimeout(ctx, lookUpTimeout)
	defer cancel()
	defer func() {
		// This goroutine serves no request, so nothing else would keep a panic from ending the agent.
		if recover() != nil {
			err = backends.Errorf(backends.ErrUnavailable, "the look-up panicked")
		}
	}()
	versions, err = k.backend.Versions(ctx, query)
	if err != nil && ctx.Err() != nil {
		return nil, backends.Errorf(backends.ErrUnavailable, "no answer within %s: %s", lookUpTimeout, err.Error())
	}
	if k.Spec.Select == "newest" {
		versions = slices.Clone(versions)
		slices.Reverse(versions)
	}
	return versions, err
}

// refuse sets a version aside and returns the channel of the one look-up that all who met it wait for.
func (k *Key) refuse(version backends.Version, cause error) <-chan struct{} {
	k.mu.Lock()
	defer k.mu.Unlock()
	id := identify(version)
	if _, known := k.refused[id]; !known {
		k.refused[id] = refusal{cause, k.askForLookUp()}
	}
	return k.refused[id].lookedUp
}

// restore takes back the refusal of a version that has signed after all.
func (k *Key) restore(version backends.Version) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.refused, identify(version))
	for b := range k.bindings {
		if b.choice.Load() != nil {
			b.choose()
		}
	}
}

func (k *Key) unbind(b *Binding) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.bindings, b)
	switch {
	case len(k.bindings) > 0:
	case k.stop != nil:
		k.stop()
	default:
		k.closeBackend()
	}
}

// AwaitClose returns at once if the key still has a binding, and else when its backend has been closed.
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

func (k *Key) closeBackend() {
	defer close(k.closed)
	if err := k.backend.Close(); err != nil {
		k.log.Warn("closing the key failed", "error", err)
	}
}
