package guard

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"time"
	"unicode/utf8"

	"github.com/sidesign/sidesign/agent/internal/keyring"
	"github.com/sidesign/sidesign/agent/internal/replay"
	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/signer"
)

const (
	// maxStepBack is half of the 30 s that BLOX allows, which leaves the rest to clock drift and the network.
	maxStepBack    = 15 * time.Second
	issuedCapacity = 1 << 18
	repeatWarning  = "The provider takes each signature once, and this same request has used every timestamp of the last 15 seconds, so it may be refused as a replay."
)

// Sign returns what the caller must change in a request for the provider to accept it.
func (a *Agent) Sign(ctx context.Context, call *Call) (answer *api.Signed, failure *api.Error) {
	failure = a.guard(ctx, call, signing, func(ctx context.Context, j *job) (err error) {
		answer, err = a.sign(ctx, j)
		return err
	})
	if failure != nil {
		return nil, failure
	}
	return answer, nil
}

func (a *Agent) sign(ctx context.Context, j *job) (*api.Signed, error) {
	p := j.profile
	if p.signing == nil {
		return nil, p.forbids(errors.New("it has no key, and only verifies"))
	}
	prepared, err := p.Scheme.Prepare(j.request, p.headersOf(nil), a.random)
	if err != nil {
		return nil, unsignable(err)
	}
	if err := a.applyRules(ctx, j, prepared); err != nil {
		return nil, err
	}
	if j.Request.DryRun {
		if err := a.tryBorders(j, prepared); err != nil {
			return nil, err
		}
		return &api.Signed{Headers: map[string]string{}, Verdict: j.verdict()}, nil
	}
	var draft *signer.Draft
	var repeated bool
	var keyType algorithm.KeyType
	signature, err := p.signing.Sign(ctx, &j.backend, func(version *keyring.Candidate) ([]byte, error) {
		j.key, keyType = describeKey(p.signing, version), version.Type
		if len(p.HeaderFiles) > 0 {
			if prepared, err = p.Scheme.Prepare(j.request, p.headersOf(version), a.random); err != nil {
				return nil, unsignable(err)
			}
		}
		if draft, repeated, err = a.draft(ctx, j, prepared, version); err != nil {
			return nil, unsignable(err)
		}
		return draft.Base, j.checkBorders(draft)
	})
	if err != nil {
		return nil, err
	}
	j.key.Replica = j.backend.Replica
	result, err := draft.Finish(signature)
	if err != nil {
		return nil, unsignable(err)
	}
	if repeated {
		result.Warnings = append(result.Warnings, repeatWarning)
	}
	result.Warnings = append(result.Warnings, j.warnings()...)
	answer := j.answer(result, draft.Base)
	if j.Request.Explain {
		answer.Unconfirmed = p.Scheme.Unconfirmed(keyType)
	}
	return answer, nil
}

// headersOf returns the profile's headers as they go with a version. Before there is one, those that follow it have a stand-in.
func (p *profile) headersOf(version *keyring.Candidate) map[string]string {
	if len(p.HeaderFiles) == 0 {
		return p.HeaderValues
	}
	headers := maps.Clone(p.HeaderValues)
	for name := range p.HeaderFiles {
		if headers[name] = "pending"; version != nil {
			headers[name] = version.Headers[name]
		}
	}
	return headers
}

// draft builds the base for the present time. Where the provider takes each signature once, equal
// requests in one second would collide, so it steps back to a second that this base has not had.
func (a *Agent) draft(ctx context.Context, j *job, prepared *signer.Prepared, version *keyring.Candidate) (draft *signer.Draft, repeated bool, err error) {
	now := a.now()
	for back := time.Duration(0); ; back += time.Second {
		at := now.Add(-back)
		if repeated = back > maxStepBack; repeated {
			at = now
		}
		if draft, err = prepared.DraftFor(version.Suite, keyOf(version), at, a.random); err != nil {
			return nil, false, err
		}
		sum := sha256.Sum256(draft.Base)
		j.baseHash = sum[:]
		if repeated || !j.profile.Scheme.SingleUse() {
			return draft, repeated, nil
		}
		// A full memory means over ten thousand signatures a second; signing on matters more than stepping back.
		use := replay.Use{IDs: []replay.ID{replay.ID(sum[:16])}, Created: at, Window: maxStepBack + time.Second}
		if !errors.Is(a.issued.Record(use, now, issuedCapacity), replay.ErrSeen) && !j.store.issuedElsewhere(ctx, use) {
			return draft, false, nil
		}
	}
}

func (j *job) answer(result *signer.Result, base []byte) *api.Signed {
	answer := &api.Signed{Headers: result.Headers, Body: string(result.Body), Key: j.key, Warnings: result.Warnings, Explanation: j.explain(base)}
	if j.Request.EchoBody && result.Body == nil {
		answer.Body = string(j.Request.Body)
	}
	if url := cmp.Or(result.URL, j.request.URL().String()); url != j.Request.URL {
		answer.URL = url
	}
	return answer
}

func (j *job) explain(base []byte) api.Explanation {
	switch {
	case !j.Request.Explain:
		return api.Explanation{}
	case utf8.Valid(base):
		return api.Explanation{Base: string(base)}
	}
	return api.Explanation{BaseBase64: base}
}

func keyOf(version *keyring.Candidate) signer.Key {
	return signer.Key{ID: version.ID, Public: version.Public, Certificates: version.Chain}
}

func describeKey(binding *keyring.Binding, version *keyring.Candidate) api.Key {
	key := api.Key{Name: binding.Key.Name, ID: version.ID, Version: version.Name, Fingerprint: version.Public.Fingerprint()}
	if alg := version.Suite.Algorithm; alg.Key != "" {
		key.Algorithm = alg.String()
	}
	return key
}
