package guard

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sidesign/sidesign/agent/internal/budget"
	"github.com/sidesign/sidesign/agent/internal/keyring"
	"github.com/sidesign/sidesign/agent/internal/policy"
	"github.com/sidesign/sidesign/agent/internal/tracing"
	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/suggest"
	"github.com/sidesign/sidesign/signer"
)

// The limits on a request's description, beside those in the config.
const (
	MaxHeaders    = 100      // header lines
	MaxHeaderSize = 64 << 10 // bytes in the URL and all headers together
)

// A Call is a request as it arrives, not yet read.
type Call struct {
	Caller policy.Caller
	// Proxy is the address that it came to in proxy mode, which chooses the profile.
	Proxy string
	// Request is what is known of it already, which in proxy mode is all but the body.
	Request Request
	// Refusal, if set, is the transport's own reason not to serve it. It is audited like any other.
	Refusal *api.Error

	Body   io.Reader
	Length int64 // of Body, or -1
	// Decode reads Body as a description of the request. If it is nil, Body is the request's own body.
	Decode func(data []byte, into *Request) error

	loan, growth budget.Loan
	// admitted, if set, runs once the policy has passed the call, and may still refuse it.
	admitted func(context.Context, *generation, *job) error
	spent    spending
}

// A Request describes an HTTP request, unchecked.
type Request struct {
	Profile string
	Method  string
	URL     string
	Header  map[string][]string
	Body    []byte
	Digests map[string][]byte
	// EchoBody says that the caller gave a JSON value, and so does not know the body's exact text.
	EchoBody bool
	Explain  bool
	DryRun   bool
}

type operation struct{ name string }

var signing, verifying = &operation{"sign"}, &operation{"verify"}

// A job is a call that has passed the policy, and what became of it, for the audit line.
type job struct {
	*Call
	operation *operation
	profile   *profile
	request   *signer.Request
	backend   keyring.Call
	store     *keeper
	timeout   time.Duration
	ruling
	key      api.Key
	baseHash []byte
	untimed  bool // it was verified with no signed time
}

// guard is the one way to a key. It reads the call, applies the policy and the limits, runs work,
// and writes the audit line whatever happens.
func (a *Agent) guard(ctx context.Context, call *Call, op *operation, work func(context.Context, *job) error) (failure *api.Error) {
	ctx, span := tracing.Start(ctx, op.name)
	g := a.acquire()
	defer g.release()
	j := &job{Call: call, operation: op, backend: keyring.Call{Queue: g.limits.Queue}, store: g.store, timeout: g.limits.Timeout}
	defer func(start time.Time) {
		if cause := recover(); cause != nil {
			failure = a.panicked(cause)
		}
		if failure = a.record(ctx, j, failure, start, g.limits.Timeout); failure != nil {
			call.GiveBack()
		}
		span.End(j.facts(failure))
	}(time.Now())

	if err := a.admit(ctx, g, j); err != nil {
		return classify(err, g.limits)
	}
	if err := a.audit.Stalled(); err != nil {
		return unrecorded(err)
	}
	working, cancel := context.WithTimeout(ctx, g.limits.Timeout)
	defer cancel()
	if call.admitted != nil {
		if err := call.admitted(working, g, j); err != nil {
			return classify(err, g.limits)
		}
	}
	share, err := g.borrow(working, j)
	if err == nil {
		defer share.Return()
		err = work(working, j)
	}
	return classify(err, g.limits)
}

func (a *Agent) admit(ctx context.Context, g *generation, j *job) (err error) {
	r := &j.Request
	if j.Proxy != "" {
		r.Profile = g.proxies[j.Proxy]
	}
	j.profile = g.profiles[r.Profile]
	if j.Refusal != nil {
		return j.Refusal
	}
	err = j.read(ctx, g)
	j.profile = g.profiles[r.Profile]
	if err != nil {
		return err
	}
	if j.profile == nil {
		return g.unknownProfile(r.Profile, j.Caller)
	}
	// The request is parsed first so that the audit line of a refused caller says what it wanted.
	j.request, err = r.parse(j.profile)
	if err := j.profile.Allow.Caller(j.Caller); err != nil {
		return j.profile.forbids(err)
	}
	if err != nil {
		return err
	}
	if j.operation == signing {
		if j.profile.ProxyOnly && j.Proxy == "" && !r.DryRun {
			return j.profile.forbids(errors.New("it is proxy_only, so its signatures go to the provider and never to a caller; send the request to its proxy"))
		}
		if err := j.profile.Allow.Request(j.request); err != nil {
			return j.profile.forbids(err)
		}
	}
	if wait, admitted := j.profile.limiters[j.operation].Admit(a.now()); !admitted {
		refusal := refuse(api.Overloaded, "profile %q is past its rate of %g a second", r.Profile, j.profile.Rate.PerSecond)
		refusal.RetryAfter = wait
		return refusal
	}
	return nil
}

func (c *Call) read(ctx context.Context, g *generation) error {
	limit := int64(g.limits.MaxBody)
	if c.Decode != nil {
		limit = mostEscaped * (limit + MaxHeaderSize)
	}
	data, err := g.inFlight.Read(ctx, c.Body, c.Length, limit, &c.loan)
	switch {
	case err != nil:
		return classifyRead(err)
	case c.Decode == nil:
		c.Request.Body = data
		if len(data) > 0 || slices.Contains([]string{"POST", "PUT", "PATCH"}, strings.ToUpper(c.Request.Method)) {
			c.Request.Header["Content-Length"] = []string{strconv.Itoa(len(data))} // as it will be sent, for a scheme that covers it
		}
	default:
		if err := c.Decode(data, &c.Request); err != nil {
			return classifyDecode(err)
		}
	}
	if int64(len(c.Request.Body)) > int64(g.limits.MaxBody) {
		return budget.ErrTooLarge
	}
	return nil
}

// ErrHeadersTooLarge refuses a description past MaxHeaders or MaxHeaderSize.
var ErrHeadersTooLarge = refuse(api.TooLarge, "a request may have %d header lines, and %d KiB in its URL and headers together", MaxHeaders, MaxHeaderSize>>10)

func (r *Request) parse(p *profile) (*signer.Request, error) {
	lines, size := 0, len(r.Method)+len(r.URL)
	for name, values := range r.Header {
		for _, value := range values {
			lines, size = lines+1, size+len(name)+len(value)
		}
	}
	if lines > MaxHeaders || size > MaxHeaderSize {
		return nil, ErrHeadersTooLarge
	}
	var base *signer.URL
	if p.BaseURL != nil {
		base = &p.BaseURL.URL
	}
	url, err := signer.ParseURL(r.URL, base)
	if err != nil {
		return nil, refuse(api.InvalidRequest, "%v", err)
	}
	request, err := signer.NewRequest(r.Method, url, r.Header, r.Body, r.Digests)
	if err != nil {
		return nil, refuse(api.InvalidRequest, "%v", err)
	}
	return request, nil
}

func (p *profile) forbids(reason error) *api.Error {
	return refuse(api.Forbidden, "profile %q: %v", p.name, reason)
}

func (g *generation) unknownProfile(name string, caller policy.Caller) *api.Error {
	return refuse(api.UnknownProfile, "there is no profile %q; %s", suggest.Clip(name), suggest.Hint(name, g.namesFor(caller)))
}

func (g *generation) namesFor(caller policy.Caller) (names []string) {
	for _, name := range g.names {
		if g.profiles[name].Allow.Caller(caller) == nil {
			names = append(names, name)
		}
	}
	return names
}

// panicked logs the panic's value only if the runtime made it, since any other might hold part of a request.
func (a *Agent) panicked(cause any) *api.Error {
	what := fmt.Sprintf("a value of type %T", cause)
	if fault, ok := cause.(runtime.Error); ok {
		what = fault.Error()
	}
	a.log.Error("a request panicked", "panic", what, "stack", string(debug.Stack()))
	return refuse(api.Internal, "the agent failed on this request; its log has the details, and this is a bug to report")
}
