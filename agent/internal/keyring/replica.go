package keyring

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sidesign/sidesign/backends"
	"github.com/sidesign/sidesign/internal/algorithm"
)

const (
	// A call counts as hung after hungAfter, or half of the request's time, if another place could sign.
	hungAfter   = 2 * time.Second
	leastHung   = 250 * time.Millisecond
	probeEvery  = time.Second
	pairingText = "sidesign: is this the same secret?"
)

var errNoTwin = errors.New("it has no enabled version with the same key material")

// pickSource lets a replica's list stand in until the first place has answered once. It reports
// whether there is anything to tell the profiles yet. The caller holds mu.
func (k *Key) pickSource() bool {
	first := k.places[0]
	if first.good > 0 || !isPassing(first.failure) || first.lookUpDenied.Load() {
		k.source.Store(first)
		return first.good > 0 || first.failure != nil
	}
	if at := slices.IndexFunc(k.places, func(p *place) bool { return p.good > 0 }); at >= 0 {
		k.source.CompareAndSwap(first, k.places[at])
		return true
	}
	return !slices.ContainsFunc(k.places, func(p *place) bool { return p.failure == nil })
}

// giveUpWaiting keeps a place whose first look-up hangs from holding up the others.
func (k *Key) giveUpWaiting(p *place) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if p.good == 0 && p.failure == nil {
		p.failure = backends.Errorf(backends.ErrUnavailable, "no answer within %s", callTimeout)
		for b := range k.bindings {
			b.readIDFile()
		}
		k.chooseAll()
	}
}

// isListed reports whether a candidate is still in the list that counts.
func (k *Key) isListed(c *Candidate) bool {
	return !c.record.dropped.Load() && (c.alone || c.place == k.source.Load())
}

// twin finds a candidate's key material in a place. The caller holds mu.
func (p *place) twin(c *Candidate, alg algorithm.Algorithm) (holding, error) {
	if p == c.place {
		return c.holding(), nil
	}
	for _, h := range p.held {
		same := c.Public != nil && h.Public.Fingerprint() == c.Public.Fingerprint()
		if mac := c.record.macs[alg.Hash]; mac != "" {
			same = mac == h.record.macs[alg.Hash]
		}
		if same && h.Problem == nil && h.Signer != nil {
			return h, h.Signer.Supports(alg)
		}
	}
	return holding{}, cmp.Or(p.failure, p.absence, errNoTwin)
}

// route returns the places to ask, in order. Those that are down come last.
func (k *Key) route(c *Candidate, alg algorithm.Algorithm) []holding {
	if len(k.places) == 1 || c.alone || c.hasRefused() {
		return []holding{c.holding()}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	var up, down []holding
	for _, p := range k.places {
		switch h, err := p.twin(c, alg); {
		case err != nil && (c.place.down.Load() || p == k.places[0]):
			k.demand(p)
		case err != nil:
		case p.down.Load():
			down = append(down, h)
		case p == c.place:
			up = slices.Insert(up, 0, h)
		default:
			up = append(up, h)
		}
	}
	return append(up, down...)
}

// hasRefused reports whether the last word of the candidate's place was a refusal, which an outage must not undo.
func (c *Candidate) hasRefused() bool {
	return c.record.refusing.Load() || c.place.signDenied.Load() || c.place.lookUpDenied.Load()
}

// patience is how long a call may take before the next place is asked.
func patience(ctx context.Context) time.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		return min(hungAfter, max(leastHung, time.Until(deadline)/2))
	}
	return hungAfter
}

// markDown sends requests past a place until it gives any answer to a probe.
func (k *Key) markDown(h holding, alg algorithm.Algorithm, cause error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.life.Err() != nil || h.place.down.Swap(true) {
		return
	}
	h.place.log.Warn("the key cannot sign in this place; its other places are asked first", "error", cause)
	k.workers.Go(func() {
		for err := cause; isPassing(err); {
			if await(k.life, k.life.Done(), probeEvery); k.life.Err() != nil {
				return
			}
			_, err = h.signOwnText(k.life, alg, "sidesign probe "+rand.Text())
			k.note(h, err)
		}
		h.place.down.Store(false)
		h.place.log.Info("the key's place answers again")
	})
}

// signOwnText signs for the keyring itself. The signature never leaves the agent.
func (h holding) signOwnText(ctx context.Context, alg algorithm.Algorithm, text string) (signature algorithm.Signature, err error) {
	ctx, cancel := context.WithTimeout(ctx, hungAfter)
	defer cancel()
	defer survive(&err)
	signature, err = h.Signer.Sign(ctx, alg, alg.Input([]byte(text)))
	if err != nil && (ctx.Err() != nil || errors.Is(err, context.DeadlineExceeded)) {
		err = backends.Errorf(backends.ErrUnavailable, "no answer within %s", hungAfter)
	}
	return signature, err
}

// macsLacking returns the MACs that a secret has yet to give for its twins to be found. The caller holds mu.
func (k *Key) macsLacking(h holding) []algorithm.Algorithm {
	if len(k.places) == 1 || h.Type != algorithm.HMAC || h.Problem != nil {
		return nil
	}
	return slices.DeleteFunc(algorithm.For(algorithm.HMAC), func(alg algorithm.Algorithm) bool {
		_, known := h.record.macs[alg.Hash]
		return known || h.Signer.Supports(alg) != nil
	})
}

// learnMACs has each new secret sign one text with every hash that it can, since a secret has no public key to compare.
func (k *Key) learnMACs(p *place) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, h := range p.held { // only this goroutine replaces the list
		for _, alg := range k.macsLacking(h) {
			k.mu.Unlock()
			mac, err := h.signOwnText(k.life, alg, pairingText)
			k.mu.Lock()
			switch {
			case isPassing(err):
				return
			case err == nil || errors.Is(err, backends.ErrUnsignable):
				h.record.macs[alg.Hash] = string(mac.Bytes)
			}
		}
	}
}

// Copies returns a version as each of the key's places holds it, or nil if the key has no replicas.
// Where a place does not hold it, Unfit says why. SignWith asks a copy's own place and no other.
func (k *Key) Copies(c *Candidate) (copies []*Candidate) {
	if len(k.places) == 1 {
		return nil
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, p := range k.places {
		h, err := p.twin(c, c.Suite.Algorithm)
		twin := *c
		twin.Replica, twin.Unfit, twin.alone, twin.checked = p.replica, err, true, new(atomic.Bool)
		if err == nil {
			twin.Version, twin.place, twin.record = h.Version, p, h.record
		}
		copies = append(copies, &twin)
	}
	return copies
}

// SignerOf names the replica that would sign with a version now. It is empty for the key's first place.
func (k *Key) SignerOf(c *Candidate) string { return k.route(c, c.Suite.Algorithm)[0].place.replica }
