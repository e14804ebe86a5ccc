// Package signer turns an HTTP request into the base string that a provider wants signed, and a
// signature into headers; and the reverse for verifying. It holds no key and does no I/O: the time
// and randomness are passed in.
//
// # Schemes
//
// There are three engines: rfc9421, cavage and template. A provider is a [Preset], a data file over
// one of them, which [Preset.Compile] joins with a user's options into a [Scheme].
//
// # Signing
//
// [Scheme.Prepare] does what depends on the request alone, once. [Prepared.Draft] adds a key and a
// time, and is called again for each attempt. [Draft.Finish] takes the signature of the draft's base.
//
// # Verifying
//
// [Scheme.Read] returns what a received request claims. The caller checks that claim's signature,
// freshness and first use.
package signer

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/sidesign/sidesign/internal/algorithm"
)

// An engine is one family of signature formats, with its options.
type engine interface {
	// shared returns the options that all engines have.
	shared() *sharedOptions
	// validate reports options that do not go together. It runs once, before the methods below.
	validate() error
	// fits reports an algorithm that the format cannot carry.
	fits(suite Suite) error
	needsKeyID() bool
	checkKeyID(id string) error
	// verifiable reports why received requests could not be checked in full.
	verifiable() error

	prepare(m *message) error
	// draft returns the base, and a function that sets the signature's headers on m.
	draft(m *message, s stamp) (base []byte, attach func(signature []byte) error, err error)
	// read fills in claim as far as it gets.
	read(r *Request, claim *Claim) error
}

// A stamp is all that differs between two signatures of one request.
type stamp struct {
	Suite
	keyID  string
	time   time.Time
	random io.Reader
}

// A Scheme is a preset with a user's options. It never changes, and is safe for concurrent use.
type Scheme struct {
	preset  *Preset
	engine  engine
	options *sharedOptions
	chosen  []string // the options that the user set
}

// Name returns the preset's name.
func (s *Scheme) Name() string { return s.preset.name }

// NeedsKeyID reports whether signatures name their key.
func (s *Scheme) NeedsKeyID() bool { return s.engine.needsKeyID() }

// CheckKeyID reports an id that the scheme's headers cannot carry.
func (s *Scheme) CheckKeyID(id string) error {
	if id == "" || strings.TrimSpace(id) != id || !isPrintableASCII(id) {
		return errors.New("a key id must be printable ASCII, with no space at either end")
	}
	return s.engine.checkKeyID(id)
}

// Verifiable returns nil, or why Read could not establish a request's freshness.
func (s *Scheme) Verifiable() error { return s.engine.verifiable() }

// MaxSkew returns how far from now the time of a received request may be.
func (s *Scheme) MaxSkew() time.Duration { return s.options.MaxSkew }

// SingleUse reports whether the provider refuses a signature that it has seen, while the scheme has no nonce.
func (s *Scheme) SingleUse() bool { return s.options.SingleUse }

// SignsBody reports whether the base holds the body itself, and so grows with it.
func (s *Scheme) SignsBody() bool {
	t, ok := s.engine.(*templateEngine)
	return ok && t.signsBody()
}

// A Prepared request has its final body and the headers that do not depend on the key or the time.
type Prepared struct {
	scheme  *Scheme
	message *message
}

// Prepare sets extra headers on a copy of r, fills in those that the scheme needs, and puts the body in its form.
func (s *Scheme) Prepare(r *Request, extra map[string]string, random io.Reader) (*Prepared, error) {
	m := &message{Request: *r}
	for name, value := range extra {
		m.set(name, value)
	}
	if err := m.checkTarget(); err != nil {
		return nil, err
	}
	if err := s.options.fillHeaders(m, random); err != nil {
		return nil, err
	}
	if err := s.engine.prepare(m); err != nil {
		return nil, err
	}
	if m.newBody && m.field("content-length") != nil {
		m.set("Content-Length", strconv.Itoa(len(m.body)))
	}
	return &Prepared{s, m}, nil
}

// Request returns the request as it will be sent, but for what depends on the key and the time.
func (p *Prepared) Request() *Request { return &p.message.Request }

// A Draft is one attempt's base, waiting for its signature.
type Draft struct {
	Base []byte

	message *message
	attach  func(signature []byte) error
}

// Draft builds the base for a key, with a new nonce if the scheme has one.
func (p *Prepared) Draft(suite Suite, keyID string, now time.Time, random io.Reader) (*Draft, error) {
	if p.scheme.NeedsKeyID() {
		if err := p.scheme.CheckKeyID(keyID); err != nil {
			return nil, err
		}
	}
	m := p.message.clone()
	base, attach, err := p.scheme.engine.draft(m, stamp{suite, keyID, now.Add(-p.scheme.options.Backdate), random})
	if err != nil {
		return nil, err
	}
	return &Draft{base, m, attach}, nil
}

// A Result is what must change in a request for it to be sent as signed.
type Result struct {
	Headers  map[string]string
	Body     []byte // nil unless it differs from the request's
	Warnings []string
}

// Finish takes the signature of the base, in the form of the suite. Call it once.
func (d *Draft) Finish(signature []byte) (*Result, error) {
	if err := d.attach(signature); err != nil {
		return nil, err
	}
	headers, err := d.message.addedHeaders()
	if err != nil {
		return nil, err
	}
	result := &Result{Headers: headers, Warnings: d.message.warnings}
	if d.message.newBody {
		result.Body = d.message.body
	}
	return result, nil
}

// A Claim is what a received request says of itself. None of it is proven until the signature is checked.
type Claim struct {
	// Bases are the texts that the signature may be over; the first is the one expected.
	Bases     [][]byte
	Signature []byte
	Created   time.Time
	Expires   time.Time // zero if none is given
	KeyID     string    // empty unless the signature covers it
	Nonce     string    // likewise

	// allows is nil if the message names no algorithm.
	allows func(Suite) bool
}

// Allows reports whether the algorithm that the message names, if any, is the suite's.
// The message can only rule a key out; it never chooses the algorithm.
func (c *Claim) Allows(suite Suite) bool { return c.allows == nil || c.allows(suite) }

// Read finds the signature in a received request, checks that it covers what the scheme requires
// and that the body fits its digest, and rebuilds the base. With an error, the claim may still hold a base.
func (s *Scheme) Read(r *Request) (*Claim, error) {
	claim := new(Claim)
	return claim, s.engine.read(r, claim)
}

// A Suite is how a scheme signs with one type of key.
type Suite struct {
	Algorithm algorithm.Algorithm
	Form      algorithm.Form
	// DerivedKeyID is "evm_address" or "jwk_thumbprint" if the scheme has a default for the key id.
	DerivedKeyID string

	wireName string // a preset's own name for the algorithm
}

func errMissingHeader(name string) error { return fmt.Errorf("the request has no %s header", name) }

func isPrintableASCII(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' })
}
