package guard

import (
	"context"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/sidesign/sidesign/agent/internal/keyring"
	"github.com/sidesign/sidesign/agent/internal/tracing"
	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/algorithm"
)

// maxRedials bounds the new handshakes for one connection when versions vanish one after another.
const maxRedials = 3

// alertProtocolVersion is known by its text, since package tls does not export the type of a peer's alert.
const alertProtocolVersion = tls.AlertError(70)

var errUnwanted = errors.New("the request has ended")

// Identity names what a new connection would show the provider, and is empty without a client key.
// A kept connection must carry only requests of the identity that it was opened for.
func (f *Forwarding) Identity() (identity Identity) {
	if key := f.job.profile.clientKey; key != nil {
		choice := key.Current()
		identity.isSet, identity.inDoubt = true, choice.Problem != nil
		if choice.Active != nil {
			identity.version, identity.chain = choice.Active.Name, choice.Active.Chain
		}
	}
	return identity
}

// Connect has dial open a connection with the TLS settings of the profile. If the client key's
// version turns out to be gone, its certificate has been sent already, so dial is called again.
// An error that the client key caused is an *api.Error.
//
// Sessions are never resumed: each connection must prove that the backend still signs for it.
func (f *Forwarding) Connect(ctx context.Context, dial func(*tls.Config) error) error {
	key := f.job.profile.clientKey
	if key == nil {
		return dial(&tls.Config{RootCAs: f.Route.Roots})
	}
	g := f.hold()
	if g == nil {
		return errUnwanted
	}
	defer g.release()
	for redials := 0; ; redials++ {
		choice := key.Current()
		if choice.Active == nil {
			return classify(forTLS(choice.Problem), g.limits)
		}
		h := &handshake{ctx: ctx, forwarding: f, generation: g, key: key, version: choice.Active}
		settings := &tls.Config{RootCAs: f.Route.Roots, GetClientCertificate: h.certificate}
		if !signsTLS13(h.version) {
			settings.MaxVersion = tls.VersionTLS12
		}
		err := dial(settings)
		if h.failure == nil && settings.MaxVersion != 0 && err != nil && strings.HasSuffix(err.Error(), alertProtocolVersion.Error()) {
			return &api.Error{Code: api.UpstreamUnreachable, Message: f.BaseURL.Host() + " does not take TLS 1.2, and " + lacksPSS}
		}
		if h.failure == nil {
			return err
		}
		if next := key.Current().Active; next == nil || next.Name == h.version.Name || redials == maxRedials {
			return h.failure
		}
	}
}

// A handshake is the crypto.Signer of one connection.
type handshake struct {
	ctx        context.Context
	forwarding *Forwarding
	generation *generation
	key        *keyring.Binding
	version    *keyring.Candidate
	protocol   uint16
	failure    *api.Error // kept here, since package tls passes on only an error's text
}

type handshakeLine struct {
	entry
	Profile     string  `json:"profile"`
	Host        string  `json:"host"`
	Protocol    string  `json:"protocol"`
	Key         string  `json:"key"`
	KeyVersion  string  `json:"key_version"`
	Replica     string  `json:"replica,omitzero"`
	Certificate string  `json:"certificate_sha256"`
	Outcome     string  `json:"outcome"`
	Cause       string  `json:"cause,omitzero"`
	Duration    float64 `json:"duration_ms"`
	TraceID     string  `json:"trace_id,omitzero"`
}

// certificate is called only once the provider's own has been verified. It passes over the list of
// authorities that the provider sends, which is often incomplete, and leaves the verdict to it.
func (h *handshake) certificate(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
	h.protocol = request.Version
	shown := &tls.Certificate{PrivateKey: h, Leaf: h.version.Chain[0], SupportedSignatureAlgorithms: schemesOf(h.version)}
	for _, link := range h.version.Chain {
		shown.Certificate = append(shown.Certificate, link.Raw)
	}
	return shown, nil
}

func (h *handshake) Public() crypto.PublicKey { return h.version.Public.Crypto() }

// Sign is the only way to a client key, and writes the audit line whatever happens.
func (h *handshake) Sign(_ io.Reader, input []byte, options crypto.SignerOpts) ([]byte, error) {
	f, limits, start := h.forwarding, h.generation.limits, time.Now()
	ctx, span := tracing.Start(h.ctx, "handshake")
	call := keyring.Call{Queue: limits.Queue}
	signature, failure := h.sign(ctx, &call, input, options)

	sum := sha256.Sum256(h.version.Chain[0].Raw)
	line := &handshakeLine{
		entry: newEntry("handshake"), Profile: f.Profile, Host: f.BaseURL.Host(), Protocol: tls.VersionName(h.protocol),
		Key: h.key.Key.Name, KeyVersion: h.version.Name, Replica: call.Replica, Certificate: hex.EncodeToString(sum[:]),
		Outcome: "ok", Duration: milliseconds(time.Since(start)), TraceID: f.traceID,
	}
	if failure == nil {
		if err := f.agent.writeWithin(limits.Timeout, line); err != nil {
			failure = unrecorded(err)
		}
	}
	facts := tracing.Facts{Profile: f.Profile, Host: line.Host}
	if failure != nil {
		line.Outcome, line.Cause = string(failure.Code), failure.Message
		if errors.Is(ctx.Err(), context.Canceled) {
			line.Outcome = "cancelled"
		}
		facts.Failure = line.Outcome
		_ = f.agent.writeWithin(leastPatience, line) // there is no signature to withhold
	}
	f.agent.Metrics.Upstream.Handshake(f.Profile, line.Outcome)
	span.End(facts)
	if h.failure = failure; failure != nil {
		return nil, failure
	}
	return signature, nil
}

func (h *handshake) sign(ctx context.Context, call *keyring.Call, input []byte, options crypto.SignerOpts) (signature []byte, failure *api.Error) {
	g, a := h.generation, h.forwarding.agent
	defer func() {
		// This goroutine serves no request, so nothing else would keep a panic from ending the agent.
		if cause := recover(); cause != nil {
			failure = a.panicked(cause)
		}
	}()
	if err := a.audit.Stalled(); err != nil {
		return nil, unrecorded(err)
	}
	if err := g.checkApart(h.version); err != nil {
		return nil, refuse(api.KeyUnavailable, "%v", forTLS(fmt.Errorf("%s: %w", h.key.Key, err)))
	}
	_, pss := options.(*rsa.PSSOptions)
	alg := algorithm.Algorithm{Key: h.version.Type, PSS: pss}
	if i := slices.IndexFunc(algorithm.Hashes, func(hash algorithm.Hash) bool { return hash.Crypto() == options.HashFunc() }); i >= 0 {
		alg.Hash = algorithm.Hashes[i]
	}
	ctx, cancel := context.WithTimeout(ctx, g.limits.Timeout)
	defer cancel()
	signature, err := h.key.Key.SignInput(ctx, call, h.version, alg, input)
	return signature, classify(forTLS(err), g.limits)
}
