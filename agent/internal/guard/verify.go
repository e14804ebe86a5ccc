package guard

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"strings"
	"time"

	"github.com/sidesign/sidesign/agent/internal/keyring"
	"github.com/sidesign/sidesign/agent/internal/replay"
	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/backends"
	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/signer"
)

// minUniqueNonce is the length below which two honest nonces might be equal by chance.
const minUniqueNonce = 12

// Verify checks a received request: its coverage, its body, its signature, its age and its first use, in that order.
func (a *Agent) Verify(ctx context.Context, call *Call) (answer *api.Verified, failure *api.Error) {
	var explanation api.Explanation
	failure = a.guard(ctx, call, verifying, func(ctx context.Context, j *job) error {
		base, err := a.verify(ctx, j)
		if base != nil {
			sum := sha256.Sum256(base)
			j.baseHash, explanation = sum[:], j.explain(base)
		}
		if err == nil {
			answer = &api.Verified{Valid: true, Key: j.key, Explanation: explanation}
		}
		return err
	})
	if failure != nil {
		explained := *failure
		explained.Explanation = explanation
		return nil, &explained
	}
	return answer, nil
}

// verify returns the base that was signed, or else the one that was expected, as far as it got.
func (a *Agent) verify(ctx context.Context, j *job) (base []byte, err error) {
	if len(j.profile.verifying) == 0 {
		return nil, j.profile.forbids(errors.New("it has no verify_keys"))
	}
	switch {
	case j.Request.DryRun:
		return nil, refuse(api.InvalidRequest, "dry_run goes only with /v1/sign")
	case strings.Contains(j.Request.URL, "#"):
		return nil, refuse(api.InvalidRequest, "the URL holds a #, and what follows one is never signed; give the URL as it was received, and refuse a request that has one")
	}
	claim, err := j.profile.Scheme.Read(j.request)
	if len(claim.Bases) > 0 {
		base = claim.Bases[0]
	}
	if err != nil {
		return base, refuse(api.SignatureInvalid, "%v", err)
	}
	version, signed, err := j.findSigner(ctx, claim)
	if err != nil {
		return base, err
	}
	now := a.now()
	if err := checkAge(claim, now, j.profile.Scheme.MaxSkew()); err != nil {
		return signed, err
	}
	return signed, j.checkFirstUse(ctx, claim, version)
}

// findSigner tries each version of each verify key, with the algorithm that the profile gives it.
func (j *job) findSigner(ctx context.Context, claim *signer.Claim) (*keyring.Candidate, []byte, error) {
	var trouble error
	tried := 0
	for _, binding := range j.profile.verifying {
		choice := binding.Await(ctx)
		trouble = cmp.Or(trouble, choice.Problem)
		for _, version := range choice.Candidates {
			if version.Unfit != nil || !claim.Allows(version.Suite) {
				continue
			}
			tried++
			for _, base := range claim.Bases {
				valid, err := binding.Key.Verify(ctx, &j.backend, version, base, claim.Signature)
				if valid {
					j.key = describeKey(binding, version)
					j.key.ID = claim.KeyID
					return version, base, nil
				}
				if !errors.Is(err, backends.ErrGone) {
					trouble = cmp.Or(trouble, err)
				}
			}
		}
	}
	switch {
	case trouble != nil: // the key that could not be asked may be the one that signed
		return nil, nil, trouble
	case tried == 0:
		return nil, nil, refuse(api.SignatureInvalid, "the signature names an algorithm that none of the profile's verify_keys uses")
	}
	return nil, nil, refuse(api.SignatureInvalid, "the signature matches none of the profile's verify_keys; set explain, and compare the base with the sender's")
}

func checkAge(claim *signer.Claim, now time.Time, maxSkew time.Duration) error {
	switch age := now.Sub(claim.Created); {
	case age > maxSkew:
		return refuse(api.SignatureExpired, "the signature is %s old, and max_skew is %s", age.Round(time.Second), maxSkew)
	case age < -maxSkew:
		return refuse(api.SignatureExpired, "the signature is dated %s ahead of this clock, and max_skew is %s", age.Abs().Round(time.Second), maxSkew)
	case !claim.Expires.IsZero() && now.Unix() > claim.Expires.Unix():
		return refuse(api.SignatureExpired, "the signature's own expiry passed %s ago", now.Sub(claim.Expires).Round(time.Second))
	}
	return nil
}

func (j *job) checkFirstUse(ctx context.Context, claim *signer.Claim, version *keyring.Candidate) error {
	suite := version.Suite
	signature := sha256.Sum256(suite.Algorithm.Identity(algorithm.Signature{Bytes: claim.Signature, Form: suite.Form}))
	use := replay.Use{IDs: []replay.ID{replay.ID(signature[:16])}, Scope: j.profile.name, Created: claim.Created, Window: j.profile.Scheme.MaxSkew()}
	if len(claim.Nonce) >= minUniqueNonce {
		nonce := sha256.Sum256([]byte(cmp.Or(j.key.Fingerprint, j.key.Name) + "\x00" + claim.Nonce))
		use.IDs = append(use.IDs, replay.ID(nonce[:16]))
	}
	err := j.store.recordVerified(ctx, use)
	switch {
	case errors.Is(err, replay.ErrFull):
		return refuse(api.Overloaded, "%v, and forgets nothing that is still fresh; raise limits.replay_entries or lower max_skew", err)
	case errors.Is(err, replay.ErrSeen):
		return refuse(api.SignatureReplayed, "the signature is good, but it or its nonce has been used before")
	}
	return err
}
