package guard

import (
	"context"
	"crypto/rand"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/sidesign/sidesign/agent/internal/config"
	"github.com/sidesign/sidesign/agent/internal/keyring"
	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/algorithm"
)

// A Finding is the result of trying one key for one profile.
type Finding struct {
	Profile, Scheme string
	Use             string // "sign", "verify" or "tls"
	Key             api.Key
	Failure         error
	Notes           []config.Note
}

// Check reaches every key, and has each version that a profile could sign with sign a text that is no request.
func (a *Agent) Check(ctx context.Context) []*Finding {
	g := a.acquire()
	defer g.release()
	var findings []*Finding
	var group errgroup.Group
	group.SetLimit(16)
	check := func(p *profile, op *operation, binding *keyring.Binding) {
		finding := &Finding{Profile: p.name, Scheme: p.SchemeName, Use: op.name, Key: api.Key{Name: binding.Key.Name}}
		findings = append(findings, finding)
		group.Go(func() error {
			finding.try(ctx, g, p, binding)
			return nil
		})
	}
	for _, name := range g.names {
		p := g.profiles[name]
		if p.signing != nil {
			check(p, signing, p.signing)
		}
		if p.clientKey != nil {
			finding := &Finding{Profile: p.name, Scheme: p.SchemeName, Use: "tls", Key: api.Key{Name: p.clientKey.Key.Name}}
			findings = append(findings, finding)
			group.Go(func() error {
				finding.tryClientKey(ctx, g, p)
				return nil
			})
		}
		for _, binding := range p.verifying {
			check(p, verifying, binding)
		}
	}
	_ = group.Wait() // failures are in the findings
	return findings
}

func (f *Finding) try(ctx context.Context, g *generation, p *profile, binding *keyring.Binding) {
	choice := binding.Await(ctx)
	if f.Failure = choice.Problem; f.Failure != nil {
		return
	}
	active := choice.Active
	f.Key = describeKey(binding, active)
	for _, version := range choice.Candidates {
		problem := version.Unfit
		if problem == nil && (binding == p.signing || version.Type == algorithm.HMAC) {
			problem = testSign(ctx, g, binding.Key, version)
		}
		if version == active {
			f.Failure = problem
		} else if problem != nil {
			f.note("standby version %s cannot be used: %v", version.Name, problem)
		}
	}
	for _, warning := range p.keyWarnings(binding, choice) {
		f.Notes = append(f.Notes, config.Note{Profile: p.name, Text: warning, Warning: true})
	}
	if choice.Held != nil && binding == p.signing {
		f.note("held on version %s, since the first in the key's order cannot be used", active.Name)
	}
	if active.MaxInput > 0 && p.Scheme.SignsBody() {
		f.note("this backend signs at most %d bytes with an %s key, and this scheme signs the body itself, so a body near that size is unsignable\n"+
			"hint: keep bodies smaller, or hold the key in a backend with a higher limit", active.MaxInput, active.Type)
	}
	if binding == p.signing && binding.Key.Spec.Backend() == "file" {
		f.note("the private key is in a file; keep production keys in a KMS or an HSM")
	}
	if binding == p.signing && p.ForwardsInClear() {
		f.note("the proxy forwards to %s without TLS", p.BaseURL.Origin())
	}
	if binding == p.bindings()[0] {
		for _, note := range p.Scheme.Unconfirmed(active.Type) {
			f.note("unconfirmed default for %s", note)
		}
	}
}

func (f *Finding) note(format string, args ...any) {
	f.Notes = append(f.Notes, config.Note{Profile: f.Profile, Text: fmt.Sprintf(format, args...)})
}

func testSign(ctx context.Context, g *generation, key *keyring.Key, version *keyring.Candidate) error {
	ctx, cancel := context.WithTimeout(ctx, g.limits.Timeout)
	defer cancel()
	_, err := key.SignWith(ctx, &keyring.Call{Queue: 16}, version, func(*keyring.Candidate) ([]byte, error) {
		return []byte("sidesign check " + rand.Text()), nil
	})
	return err
}
