package guard

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/sidesign/sidesign/agent/internal/rules"
	"github.com/sidesign/sidesign/agent/internal/store"
	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/signer"
)

// A ruling is what the profile's rules made of a job.
type ruling struct {
	rule string // that decided, or else the nearest
	// waived is the refusal that allow.enforce has set aside.
	waived *api.Error
}

// A spending is a charge that stands unless it is given back.
type spending struct {
	keeper *keeper
	charge *store.Charge
}

// GiveBack refunds what the call was charged, if anything. Call it only if nobody can have its signature.
func (c *Call) GiveBack() {
	if s := c.spent; s.charge != nil {
		c.spent = spending{}
		s.keeper.refund(s.charge)
	}
}

// applyRules judges the request as it will be sent, and charges what it spends.
func (a *Agent) applyRules(ctx context.Context, j *job, prepared *signer.Prepared) error {
	allow := &j.profile.Allow
	if allow.Rules == nil {
		return nil
	}
	verdict := allow.Judge(j.asSent(prepared))
	if verdict.Rule != nil {
		j.rule = verdict.Rule.Name
	}
	var err error
	if verdict.Refusal != nil {
		err = j.profile.forbids(verdict.Refusal)
	} else if len(verdict.Entries) > 0 {
		err = j.charge(ctx, verdict)
	}
	refusal, refused := errors.AsType[*api.Error](err)
	if err != nil && !refused {
		return err
	}
	if outcome := "allowed"; !j.Request.DryRun {
		if refused {
			outcome = string(refusal.Code)
		}
		a.verdicts.Count(j.profile.name, j.rule, outcome)
	}
	if !allow.Enforced() {
		j.waived = refusal
		return nil
	}
	return err
}

func (j *job) charge(ctx context.Context, verdict rules.Verdict) error {
	charge := &store.Charge{Book: verdict.Rule.Book, Entries: verdict.Entries, Mode: store.IfWithin, Refundable: j.timeout + refundPatience}
	switch {
	case j.Request.DryRun:
		charge.Mode = store.Never
	case !j.profile.Allow.Enforced():
		charge.Mode = store.Always // it will be signed, so it could be sent
	}
	excess, err := j.store.charge(ctx, charge)
	// A charge whose answer was lost may have been made, or may be made when a frozen server wakes.
	if charge.Mode == store.Always || charge.Mode == store.IfWithin && excess == nil {
		j.spent = spending{j.store, charge}
	}
	if excess != nil {
		return refuse(api.LimitExceeded, "profile %q: %v", j.profile.name, verdict.Rule.Exceeded(excess))
	}
	return err
}

// verdict is the answer to a dry run that has not been refused.
func (r *ruling) verdict() *api.Verdict {
	if r.waived != nil {
		return &api.Verdict{Rule: r.rule, Reason: r.waived.Message}
	}
	return &api.Verdict{Allowed: true, Rule: r.rule}
}

func (r *ruling) warnings() []string {
	if r.waived == nil {
		return nil
	}
	return []string{"This request is signed only because allow.enforce is false: " + r.waived.Error() + "."}
}

func (j *job) asSent(prepared *signer.Prepared) *rules.Request {
	const contentType = "Content-Type"
	sent := prepared.Request()
	// Of the headers that the profile and the scheme add, only the type bears on how the body is read.
	header := func(yield func(name, line string) bool) {
		for name := range j.Request.Header {
			for _, line := range sent.Header(name) {
				if !strings.EqualFold(name, contentType) && !yield(name, line) {
					return
				}
			}
		}
		for _, line := range sent.Header(contentType) {
			if !yield(contentType, line) {
				return
			}
		}
	}
	r := &rules.Request{Method: sent.Method(), URL: sent.URL(), Header: header, Body: sent.Body(), DigestOnly: sent.DigestOnly()}
	r.LooseType = !j.profile.ProxyOnly && bytes.ContainsAny(r.Body, rules.FieldSeparators) && slices.Contains(j.profile.Scheme.Unsigned(r.Method), "content type")
	return r
}
