package proxy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptrace"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/sidesign/sidesign/agent/internal/guard"
	"github.com/sidesign/sidesign/agent/internal/reply"
	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/signer"
)

var errTooSlow, errMayBeSent = errors.New("no answer in time"), errors.New("the request may have been sent")

// An Upstream holds the connections to providers.
type Upstream struct {
	log       hclog.Logger
	copyLog   *log.Logger
	transport *http.Transport
	buffers   bufferPool
}

// NewUpstream returns one that verifies TLS against the system's roots, and uses no other proxy.
func NewUpstream(logger hclog.Logger) *Upstream {
	// HTTP/2 would re-send on its own terms.
	protocols := new(http.Protocols)
	protocols.SetHTTP1(true)
	// ReverseProxy's own log may quote a malformed answer.
	return &Upstream{log: logger, copyLog: log.New(io.Discard, "", 0), transport: &http.Transport{
		Proxy: refuseToResend, Protocols: protocols, DisableCompression: true,
		MaxIdleConnsPerHost: 256, IdleConnTimeout: 50 * time.Second, TLSHandshakeTimeout: 10 * time.Second, MaxResponseHeaderBytes: 256 << 10,
	}}
}

// Close drops the idle connections.
func (u *Upstream) Close() { u.transport.CloseIdleConnections() }

type sentKey struct{}

// refuseToResend sits in the one hook that the transport calls before each of its attempts. It would
// otherwise repeat a GET, or anything with an Idempotency-Key, when a kept connection dies.
func refuseToResend(r *http.Request) (*url.URL, error) {
	if r.Context().Value(sentKey{}).(*atomic.Bool).Load() {
		return nil, errMayBeSent
	}
	return nil, nil
}

func (u *Upstream) forward(w http.ResponseWriter, r *http.Request, given *guard.Request, signed *api.Signed, patience time.Duration) {
	sent := new(atomic.Bool)
	ctx, cancel := context.WithCancelCause(context.WithValue(r.Context(), sentKey{}, sent))
	defer cancel(nil)
	timer := time.AfterFunc(patience, func() { cancel(errTooSlow) })
	defer timer.Stop()
	out, err := outgoing(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{WroteHeaderField: func(string, []string) { sent.Store(true) }}), given, signed)
	if err != nil {
		reply.Error(w, &api.Error{Code: api.InvalidRequest, Message: err.Error()})
		return
	}
	w.Header()["Content-Type"] = nil // or the server would guess one for an answer that has none
	(&httputil.ReverseProxy{
		Rewrite:   func(p *httputil.ProxyRequest) { p.Out = out },
		Transport: u.transport, BufferPool: &u.buffers, ErrorLog: u.copyLog, FlushInterval: 10 * time.Millisecond,
		ModifyResponse: func(answer *http.Response) error {
			timer.Stop()
			answer.Header.Del(api.ErrorHeader)
			answer.Body = pacedBody{answer.Body, w}
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			failure := describe(err, out.Host, sent.Load(), errors.Is(context.Cause(ctx), errTooSlow), patience)
			u.log.Warn("forwarding failed", "profile", given.Profile, "outcome", string(failure.Code), "cause", failure.Message, "caller_left", r.Context().Err() != nil)
			reply.Error(w, failure)
		},
	}).ServeHTTP(w, r)
}

// outgoing is the given request with the agent's changes.
func outgoing(ctx context.Context, given *guard.Request, signed *api.Signed) (*http.Request, error) {
	where, err := signer.ParseURL(signed.URL, nil)
	if err != nil {
		return nil, err
	}
	body := given.Body
	if signed.Body != "" {
		body = []byte(signed.Body)
	}
	out, err := http.NewRequestWithContext(ctx, strings.ToUpper(given.Method), where.Origin(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	// An opaque URL is written as it is, where a path would be encoded anew.
	if out.URL.Opaque = where.Target(); out.URL.RequestURI() != where.Target() {
		return nil, errors.New("a path that starts with // cannot be forwarded; mend the profile's base_url")
	}
	out.Header = given.Header
	for name, value := range signed.Headers {
		out.Header.Set(name, value)
	}
	return out, nil
}

// describe quotes err only if nothing was sent, since a later one may hold part of the answer.
func describe(err error, host string, sent, tooSlow bool, patience time.Duration) *api.Error {
	const unknown = "; it may have acted on the request, so find out before you send it again"
	switch {
	case sent && tooSlow:
		return &api.Error{Code: api.Timeout, Message: fmt.Sprintf("%s did not answer within limits.upstream_timeout of %s%s", host, patience, unknown)}
	case sent:
		return &api.Error{Code: api.UpstreamFailed, Message: "the connection to " + host + " ended without a valid answer" + unknown}
	}
	return &api.Error{Code: api.UpstreamUnreachable, Message: fmt.Sprintf("%s could not be reached, and nothing was sent: %v", host, err), Retryable: true}
}

// A pacedBody lets an answer stream for as long as the client keeps taking it.
type pacedBody struct {
	io.ReadCloser
	client http.ResponseWriter
}

func (b pacedBody) Read(p []byte) (int, error) {
	defer reply.SetDeadline(b.client)
	return b.ReadCloser.Read(p)
}

type bufferPool struct{ pool sync.Pool }

const bufferSize = 16 << 10

func (p *bufferPool) Get() []byte {
	if buffer, ok := p.pool.Get().(*[bufferSize]byte); ok {
		return buffer[:]
	}
	return make([]byte, bufferSize)
}

func (p *bufferPool) Put(buffer []byte) { p.pool.Put((*[bufferSize]byte)(buffer)) }
