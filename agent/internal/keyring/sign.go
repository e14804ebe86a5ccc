package keyring

import (
	"context"
	"crypto/hmac"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/sidesign/sidesign/agent/internal/tracing"
	"github.com/sidesign/sidesign/backends"
	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/signer"
)

const (
	// callTimeout leaves a request the time to try again after a call that was lost.
	callTimeout = 4 * time.Second
	maxRetries  = 3
	firstPause  = 40 * time.Millisecond
	maxSwitches = 8
)

// ErrBadSignature means that what the backend returned does not verify.
var ErrBadSignature = errors.New("the backend returned a bad signature")

// A Call is one request's dealings with the backends.
type Call struct {
	Queue   int           // how many requests may wait for a key ahead of this one
	Elapsed time.Duration // the time spent in backend calls so far
	Replica string        // the replica that was last asked, and so signed; empty for the key's first place

	retries int
}

// Sign signs with the active version. It calls base before each attempt, so that a retry has a
// fresh timestamp and another version its own id. The signature is checked, and in the scheme's form.
func (b *Binding) Sign(ctx context.Context, call *Call, base func(*Candidate) ([]byte, error)) ([]byte, error) {
	choice := b.Await(ctx)
	for switches := 0; choice.Active != nil; switches++ {
		candidate := choice.Active
		signature, err := b.Key.SignWith(ctx, call, candidate, base)
		if err == nil && candidate.refused {
			b.Key.restore(candidate.Version)
		}
		if !errors.Is(err, backends.ErrGone) && !errors.Is(err, backends.ErrDenied) {
			return signature, err
		}
		select {
		case <-b.Key.refuse(candidate.Version, errors.Unwrap(err)):
		case <-ctx.Done():
			return nil, err
		}
		tried := choice
		if choice = b.Current(); choice == tried || switches == maxSwitches {
			return nil, err
		}
	}
	return nil, choice.Problem
}

// SignWith is Sign for one version, whether or not it is the active one.
func (k *Key) SignWith(ctx context.Context, call *Call, c *Candidate, base func(*Candidate) ([]byte, error)) ([]byte, error) {
	return k.sign(ctx, call, c, c.Suite, func() ([]byte, error) {
		text, err := base(c)
		if err != nil {
			return nil, err
		}
		return c.Suite.Algorithm.Input(text), nil
	})
}

// SignInput has one version sign what alg.Input returned, and gives ECDSA as DER. If the version is
// gone, it returns that error once the bindings have chosen anew.
func (k *Key) SignInput(ctx context.Context, call *Call, c *Candidate, alg algorithm.Algorithm, input []byte) ([]byte, error) {
	signature, err := k.sign(ctx, call, c, signer.Suite{Algorithm: alg, Form: algorithm.DER}, func() ([]byte, error) { return input, nil })
	switch {
	case err == nil && c.refused:
		k.restore(c.Version)
	case errors.Is(err, backends.ErrGone):
		select {
		case <-k.refuse(c.Version, errors.Unwrap(err)):
		case <-ctx.Done():
		}
	}
	return signature, err
}

func (k *Key) sign(ctx context.Context, call *Call, c *Candidate, suite signer.Suite, build func() ([]byte, error)) ([]byte, error) {
	for {
		signature, err := k.attempt(ctx, call, c, suite, build)
		if err == nil {
			k.retries.earn()
			return signature, nil
		}
		passing := errors.Is(err, backends.ErrUnavailable) || errors.Is(err, backends.ErrThrottled)
		if !passing || call.retries == maxRetries || !k.retries.spend() || !pause(ctx, firstPause<<call.retries) {
			return nil, fmt.Errorf("%s: %w", k, err)
		}
		call.retries++
	}
}

// pause waits for between half and all of longest, unless that would use up the request's time.
func pause(ctx context.Context, longest time.Duration) bool {
	wait := longest/2 + rand.N(longest/2)
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) < 2*wait {
		return false
	}
	select {
	case <-time.After(wait):
		return true
	case <-ctx.Done():
		return false
	}
}

func (k *Key) attempt(ctx context.Context, call *Call, c *Candidate, suite signer.Suite, build func() ([]byte, error)) ([]byte, error) {
	alg := suite.Algorithm
	input, returned, err := k.callBackend(ctx, call, c, alg, build)
	if err != nil {
		return nil, err
	}
	signature, err := alg.Convert(c.Public, input, returned, suite.Form)
	// Finding a recovery id has recovered the public key from the signature, which is the check.
	if err == nil && alg.Key != algorithm.HMAC && !suite.Form.IsRecoverable() && (k.Spec.SelfCheck != "first" || !c.checked.Load()) {
		if err = alg.Verify(c.Public, input, algorithm.Signature{Bytes: signature, Form: suite.Form}); err == nil {
			c.checked.Store(true)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%w for version %s: %w\nhint: check that the version's public key belongs to its private key", ErrBadSignature, c.Name, err)
	}
	return signature, nil
}

// callBackend builds the base only once it has its turn, so that no timestamp ages in the queue.
func (k *Key) callBackend(ctx context.Context, call *Call, c *Candidate, alg algorithm.Algorithm, build func() ([]byte, error)) (input []byte, returned algorithm.Signature, err error) {
	if err := k.gate.enter(ctx, call.Queue); err != nil {
		return nil, returned, err
	}
	defer k.gate.leave()
	if input, err = build(); err != nil {
		return nil, returned, err
	}
	callCtx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	start := time.Now()
	callCtx, span := tracing.StartCall(callCtx, "backend")
	returned, err = c.Signer.Sign(callCtx, alg, input)
	span.End(tracing.Facts{Backend: k.Spec.Backend(), Key: k.Name, KeyVersion: c.Name, Failure: tracing.KindOf(err)})
	call.Elapsed += time.Since(start)
	switch {
	case err == nil || callCtx.Err() == nil && !errors.Is(err, context.DeadlineExceeded):
	case ctx.Err() != nil || time.Since(start) < callTimeout-time.Second/10:
		err = fmt.Errorf("the backend had not answered: %w", endOf(ctx))
	default:
		err = backends.Errorf(backends.ErrUnavailable, "no answer within %s", callTimeout)
	}
	return input, returned, err
}

// endOf allows for a server that acts on our deadline an instant before our own timer does.
func endOf(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return context.DeadlineExceeded
}

// Verify reports whether signature is the version's over base. An error means that this could not be found out.
func (k *Key) Verify(ctx context.Context, call *Call, c *Candidate, base, signature []byte) (bool, error) {
	alg := c.Suite.Algorithm
	if alg.Key != algorithm.HMAC {
		return alg.Verify(c.Public, alg.Input(base), algorithm.Signature{Bytes: signature, Form: c.Suite.Form}) == nil, nil
	}
	if len(signature) != alg.Hash.Crypto().Size() {
		return false, nil
	}
	want, err := k.SignWith(ctx, call, c, func(*Candidate) ([]byte, error) { return base, nil })
	if errors.Is(err, backends.ErrGone) {
		k.refuse(c.Version, errors.Unwrap(err))
	}
	return err == nil && hmac.Equal(signature, want), err
}
