package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/sidesign/sidesign/api"
)

const (
	// defaultMaxBody is the agent's default limits.max_body.
	defaultMaxBody = 4 << 20
	maxAttempts    = 4
)

// A Transport is an [http.RoundTripper] that has the agent sign each request, and sends exactly what
// was signed. It holds the body in memory, and leaves the caller's request as it was.
//
// Where net/http would send a request again because a kept connection died, the Transport signs it
// again first, with the same idempotency key. It signs a redirect within the origin too. Once a
// redirect leaves the origin, the rest of the chain goes unsigned, and without any header that
// could hold a credential.
//
// An [*api.Error] or [ErrUnreachable] means that nothing was sent to the provider.
type Transport struct {
	// Profile names a profile in the agent's config.
	Profile string
	// Agent is the way to the agent. Nil means a shared zero Client.
	Agent *Client
	// Base sends the signed request, and must not change it. Nil means [http.DefaultTransport].
	// Whatever retries or redirects belongs above the Transport, not here.
	Base http.RoundTripper
}

// RoundTrip implements [http.RoundTripper].
func (t *Transport) RoundTrip(request *http.Request) (*http.Response, error) {
	if leftOrigin(request) {
		return t.base().RoundTrip(withoutCredentials(request))
	}
	body, err := readBody(request)
	if err != nil {
		return nil, err
	}
	earlier := earlierHeaders(request)
	for attempt := 1; ; attempt++ {
		outgoing, signed, err := t.sign(request, body, earlier)
		if err != nil && (attempt > 1 || request.Response != nil) {
			// Not wrapped: the caller takes the agent's errors to mean that nothing was sent.
			sent := errors.New("sidesign: the request was sent, but its retry or redirect could not be signed: " + err.Error())
			return nil, cmp.Or(request.Context().Err(), sent)
		}
		if err != nil {
			return nil, err
		}
		maps.Copy(earlier, signed.Headers) // a key that the agent has kept is not returned again
		response, err := sendOnce(t.base(), outgoing)
		if errors.Is(err, errConnectionLost) && attempt < maxAttempts {
			continue
		}
		if err != nil {
			return nil, err
		}
		response.Request = rememberHeaders(request, response, earlier)
		return response, nil
	}
}

// CloseIdleConnections closes those of Base, for [http.Client.CloseIdleConnections].
func (t *Transport) CloseIdleConnections() {
	if base, ok := t.base().(interface{ CloseIdleConnections() }); ok {
		base.CloseIdleConnections()
	}
}

func (t *Transport) base() http.RoundTripper {
	if t.Base == nil {
		return http.DefaultTransport
	}
	return t.Base
}

// sign returns a signed copy of request. It shows the agent the headers that it gave an earlier
// attempt: the agent keeps an idempotency key among them, and replaces the nonce, time and signature.
func (t *Transport) sign(request *http.Request, body []byte, earlier map[string]string) (*http.Request, *api.Signed, error) {
	outgoing := request.Clone(request.Context())
	outgoing.Method = strings.ToUpper(cmp.Or(request.Method, http.MethodGet))
	if outgoing.Header == nil {
		outgoing.Header = http.Header{}
	}
	setHeaders(outgoing.Header, earlier)
	described, err := describe(outgoing, body)
	if err != nil {
		return nil, nil, err
	}
	described.Profile = t.Profile
	agent := cmp.Or(t.Agent, &shared)
	signed, err := signBody(request.Context(), agent, described, body)
	if err != nil {
		return nil, nil, err
	}
	agent.warn(request.Context(), t.Profile, signed.Warnings)
	return outgoing, signed, apply(outgoing, described, signed, body)
}

// describe says what net/http will write for a request, which differs from its fields in places.
func describe(request *http.Request, body []byte) (api.Request, error) {
	target := request.URL.RequestURI()
	if !strings.HasPrefix(target, "/") || strings.Contains(target, "#") {
		return api.Request{}, refuse(api.InvalidRequest, "the URL's path must start with /, and a # in its query must be written %%23")
	}
	header := maps.Clone(request.Header)
	for _, ignored := range []string{"Host", "Content-Length", "Transfer-Encoding", "Trailer"} {
		deleteHeader(header, ignored)
	}
	maps.DeleteFunc(header, func(_ string, values []string) bool { return len(values) == 0 })
	if agents := header["User-Agent"]; len(agents) > 1 {
		header["User-Agent"] = agents[:1]
	}
	if request.Host != "" && request.Host != request.URL.Host {
		header.Set("Host", request.Host)
	}
	if sendsLength(request.Method, body) {
		header.Set("Content-Length", strconv.Itoa(len(body)))
	}
	return api.Request{Method: request.Method, URL: request.URL.Scheme + "://" + request.URL.Host + target, Headers: header}, nil
}

// signBody offers a large body's digests first, which is all that many schemes need.
func signBody(ctx context.Context, agent *Client, described api.Request, body []byte) (*api.Signed, error) {
	if len(body) > defaultMaxBody {
		short, long := sha256.Sum256(body), sha512.Sum512(body)
		described.BodyDigest = map[string][]byte{"sha-256": short[:], "sha-512": long[:]}
		if signed, err := agent.Sign(ctx, &described); !errors.Is(err, api.Unsignable) {
			return signed, err
		}
	}
	described.BodyBase64, described.BodyDigest = body, nil
	return agent.Sign(ctx, &described)
}

// apply makes request the one that was signed, or reports that net/http could not send that one.
func apply(request *http.Request, described api.Request, signed *api.Signed, body []byte) error {
	address := cmp.Or(signed.URL, described.URL)
	parsed, err := url.Parse(address)
	if err == nil && parsed.Scheme+"://"+parsed.Host+parsed.RequestURI() != address && signed.URL == "" {
		parsed = request.URL // its Opaque spells the path as parsing would not
	}
	if err != nil || parsed.Scheme+"://"+parsed.Host+parsed.RequestURI() != address {
		return refuse(api.Unsignable, "net/http would not send the URL as it was signed; percent-encode its path and query")
	}
	if signed.Body != "" {
		body = []byte(signed.Body)
	}
	deleteHeader(request.Header, "Host")
	deleteHeader(request.Header, "Content-Length")
	setHeaders(request.Header, signed.Headers)
	if request.Header.Get("Content-Length") != "" && !sendsLength(request.Method, body) {
		return refuse(api.Unsignable, "the profile signs Content-Length, which net/http leaves out of a %s with no body", request.Method)
	}
	request.URL = parsed
	request.Host = cmp.Or(request.Header.Get("Host"), http.Header(described.Headers).Get("Host"), parsed.Host)
	request.ContentLength, request.TransferEncoding = int64(len(body)), nil
	request.GetBody = func() (io.ReadCloser, error) {
		if len(body) == 0 {
			return http.NoBody, nil
		}
		return io.NopCloser(bytes.NewReader(body)), nil
	}
	request.Body, err = request.GetBody()
	return err
}

func readBody(request *http.Request) (body []byte, err error) {
	if request.Body != nil {
		body, err = io.ReadAll(request.Body)
		_ = request.Body.Close()
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("reading the body to sign: %w", err)
	case request.ContentLength > 0 && request.ContentLength != int64(len(body)):
		return nil, refuse(api.InvalidRequest, "ContentLength is %d, but the body has %d bytes; was it read before?", request.ContentLength, len(body))
	case len(request.Trailer) > 0:
		return nil, refuse(api.InvalidRequest, "a signed request cannot have trailers")
	}
	return body, nil
}

func sendsLength(method string, body []byte) bool {
	return len(body) > 0 || method == http.MethodPost || method == http.MethodPut || method == http.MethodPatch
}

func setHeaders(header http.Header, values map[string]string) {
	for name, value := range values {
		deleteHeader(header, name)
		header.Set(name, value)
	}
}

// deleteHeader also finds a name that was put in the map in another spelling.
func deleteHeader(header http.Header, name string) {
	maps.DeleteFunc(header, func(key string, _ []string) bool { return strings.EqualFold(key, name) })
}
