package keyring

import (
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sidesign/sidesign/backends"
)

const (
	lookUpTimeout = 10 * time.Second
	// While a profile cannot sign, its key is polled after firstHurry, then ever more slowly up to lastHurry.
	firstHurry = 500 * time.Millisecond
	lastHurry  = 30 * time.Second
	// demandGap is the least pause after a look-up before a request that cannot be signed brings on another.
	demandGap = 1500 * time.Millisecond
)

// askForLookUp returns a channel that is closed when a look-up that has not yet begun ends. The caller holds mu.
func (k *Key) askForLookUp(p *place) <-chan struct{} {
	if !p.polling && k.life.Err() == nil {
		p.polling = true
		k.workers.Go(func() { k.poll(p) })
	}
	if p.next == nil {
		p.next = make(chan struct{})
		p.wake <- struct{}{} // never full: beginLookUp empties it whenever it takes next
	}
	return p.next
}

// demand is askForLookUp at a pace that requests cannot raise. A look-up under way will do. It returns nil if it is too soon.
func (k *Key) demand(p *place) <-chan struct{} {
	if p.running != nil || p.next == nil && time.Since(p.endedAt) < demandGap {
		return p.running
	}
	return k.askForLookUp(p)
}

func (k *Key) poll(p *place) {
	var hurry time.Duration
	for k.life.Err() == nil {
		if routine := k.lookUp(p); routine {
			hurry *= 2
		}
		pause := k.Spec.refresh()
		if stuck, limping := k.health(p); stuck {
			hurry = min(max(hurry, firstHurry), lastHurry)
			pause = min(pause, hurry)
		} else if hurry = 0; limping {
			pause = min(pause, lastHurry)
		}
		// The jitter keeps agents that started together from polling together.
		timer := time.NewTimer(pause + rand.N(pause/5))
		select {
		case <-p.wake:
		case <-timer.C:
		case <-k.life.Done():
		}
		timer.Stop()
	}
}

func (k *Key) health(p *place) (stuck, limping bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	stuck = p.good == 0
	for b := range k.bindings {
		choice := b.choice.Load()
		stuck = stuck || p == k.source.Load() && choice != nil && choice.Problem != nil
	}
	for _, h := range p.held {
		t := h.record.trouble
		stuck = stuck || t != nil && t.gone && !t.lookedInto(p) || len(k.macsLacking(h)) > 0
		limping = limping || t != nil
	}
	return stuck, limping
}

func (k *Key) lookUp(p *place) (routine bool) {
	query, done := k.beginLookUp(p)
	defer close(done)
	if len(k.places) > 1 {
		defer time.AfterFunc(callTimeout, func() { k.giveUpWaiting(p) }).Stop()
	}
	found, err := p.list(k.life, query)
	if k.endLookUp(p, query, found, err) {
		k.learnMACs(p)
	}
	return query.Routine
}

func (k *Key) beginLookUp(p *place) (query backends.Query, done chan struct{}) {
	k.mu.Lock()
	defer k.mu.Unlock()
	select {
	case <-p.wake:
	default:
	}
	p.begun++
	if query.Routine = p.next == nil; query.Routine {
		p.next = make(chan struct{})
	}
	p.running, p.next = p.next, nil
	for b := range k.bindings {
		if tag := b.use.ID.Tag; tag != "" && !slices.Contains(query.Tags, tag) {
			query.Tags = append(query.Tags, tag)
		}
	}
	slices.Sort(query.Tags)
	return query, p.running
}

func (k *Key) endLookUp(p *place, query backends.Query, found listing, err error) (good bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.life.Err() != nil {
		return false
	}
	switch {
	case err != nil && !sameText(err, p.failure):
		p.log.Warn("look-up failed; the last good answer stays in use", "error", err)
	case err == nil && p.failure != nil:
		p.log.Info("look-up works again")
	}
	if !isPassing(err) {
		p.lookUpDenied.Store(errors.Is(err, backends.ErrDenied))
	}
	if p.failure, p.running, p.endedAt = err, nil, time.Now(); err == nil {
		p.take(found.versions)
		p.forgive(query.Routine)
		p.absence, p.tags, p.good, p.goodAt = found.absence, query.Tags, p.begun, p.endedAt
	}
	k.readCertificates()
	if k.pickSource(); p == k.source.Load() || p == k.places[0] {
		for b := range k.bindings {
			b.readIDFile()
		}
	}
	k.chooseAll()
	return err == nil
}
