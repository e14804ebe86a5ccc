package client_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"go/build"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/client"
)

// A scripted agent fails in ways that the real one cannot be made to. test/clients runs the real one.
type scripted struct {
	*client.Client
	server       *http.Server
	answer       func(http.ResponseWriter, *api.Request)
	calls, dials atomic.Int32
	last         atomic.Pointer[http.Request]
}

func newAgent(t *testing.T, answer func(http.ResponseWriter, *api.Request)) *scripted {
	t.Helper()
	dir, err := os.MkdirTemp("", "agent") // t.TempDir is too long for a socket
	must(t, err)
	a := &scripted{Client: &client.Client{Socket: filepath.Join(dir, "s"), Logger: slog.New(slog.DiscardHandler)}, answer: answer}
	a.start(t)
	t.Cleanup(func() { must(t, errors.Join(a.server.Close(), os.RemoveAll(dir))) })
	return a
}

func (a *scripted) start(t *testing.T) {
	t.Helper()
	listener, err := net.Listen("unix", a.Socket)
	must(t, err)
	a.server = &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			a.calls.Add(1)
			a.last.Store(r)
			var described api.Request
			_ = json.NewDecoder(r.Body).Decode(&described)
			a.answer(w, &described)
		}),
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateNew {
				a.dials.Add(1)
			}
		},
	}
	go func(server *http.Server) { _ = server.Serve(listener) }(a.server)
}

func reply(w http.ResponseWriter, answer any) {
	if failure, ok := answer.(*api.Error); ok {
		w.Header().Set("Retry-After", fmt.Sprint(failure.RetryAfter))
		w.WriteHeader(failure.Code.Status())
		answer = api.Failure{Error: failure}
	}
	_ = json.NewEncoder(w).Encode(answer)
}

func always(answer any) func(http.ResponseWriter, *api.Request) {
	return func(w http.ResponseWriter, _ *api.Request) { reply(w, answer) }
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestKeepsItsConnectionAndRedials(t *testing.T) {
	agent := newAgent(t, always(api.Signed{}))
	for restarts := range int32(3) {
		for range 5 {
			_, err := agent.Sign(t.Context(), &api.Request{})
			must(t, err)
		}
		same(t, "connections", agent.dials.Load(), restarts+1)
		must(t, agent.server.Close())
		agent.start(t)
	}
}

func TestRepeatsALostSignButNeverALostVerify(t *testing.T) {
	var drop atomic.Bool
	agent := newAgent(t, func(w http.ResponseWriter, _ *api.Request) {
		if drop.Swap(false) {
			panic(http.ErrAbortHandler)
		}
		reply(w, api.Verified{Valid: true})
	})
	_, err := agent.Verify(t.Context(), &api.Request{})
	must(t, err)

	drop.Store(true)
	_, err = agent.Sign(t.Context(), &api.Request{})
	must(t, err)
	same(t, "calls", agent.calls.Load(), 3)

	drop.Store(true)
	_, err = agent.Verify(t.Context(), &api.Request{})
	same(t, "unreachable", errors.Is(err, client.ErrUnreachable), true)
	same(t, "calls", agent.calls.Load(), 4)
}

func TestRefusalsAreTyped(t *testing.T) {
	agent := newAgent(t, always(&api.Error{Code: api.Overloaded, Message: "slow down", Retryable: true, RetryAfter: 7}))
	_, err := agent.Profile(t.Context(), "p")
	refusal, ok := errors.AsType[*api.Error](err)
	if !ok || !errors.Is(err, api.Overloaded) || !refusal.Retryable || refusal.RetryAfter != 7 || refusal.Message != "slow down" {
		t.Errorf("got %#v", err)
	}
}

func TestOnlyAValidAnswerVerifies(t *testing.T) {
	for _, answer := range []any{struct{}{}, nil, "ok", api.Verified{}} {
		_, err := newAgent(t, always(answer)).Verify(t.Context(), &api.Request{})
		same(t, fmt.Sprint(answer), errors.Is(err, client.ErrUnreachable), true)
	}
}

func TestTimeout(t *testing.T) {
	agent := newAgent(t, func(http.ResponseWriter, *api.Request) { <-t.Context().Done() })
	agent.Timeout = time.Millisecond
	_, err := agent.Sign(t.Context(), &api.Request{})
	if !errors.Is(err, client.ErrUnreachable) || !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestSocketComesFromTheEnvironment(t *testing.T) {
	missing := filepath.Join(t.TempDir(), "missing")
	t.Setenv("SIDESIGN_SOCKET", missing)
	_, err := new(client.Client).Profiles(t.Context())
	if !errors.Is(err, client.ErrUnreachable) || !strings.Contains(err.Error(), missing) {
		t.Errorf("got %v", err)
	}
}

func TestConcurrentCallsGetTheirOwnAnswers(t *testing.T) {
	agent := newAgent(t, func(w http.ResponseWriter, r *api.Request) { reply(w, api.Signed{URL: r.URL}) })
	var all sync.WaitGroup
	for n := range 32 {
		all.Go(func() {
			signed, err := agent.Sign(t.Context(), &api.Request{URL: fmt.Sprint(n)})
			if err != nil || signed.URL != fmt.Sprint(n) {
				t.Errorf("call %d got %v, %v", n, signed, err)
			}
		})
	}
	all.Wait()
}

func TestSpend(t *testing.T) {
	limit := api.SpendLimit{Profile: "p", Max: "10", Used: "2.5", Left: "7.5"}
	agent := newAgent(t, always(api.Spending{Limits: []api.SpendLimit{limit}}))
	limits, err := agent.Spend(t.Context())
	must(t, err)
	same(t, "limit", limits[0], limit)
	same(t, "call", agent.last.Load().Method+" "+agent.last.Load().RequestURI, "GET /v1/spend")
}

type propagator struct{}

func (p propagator) Inject(ctx context.Context, header http.Header) {
	header.Set("Traceparent", ctx.Value(p).(string))
	header.Set("Baggage", "private")
}

func TestPassesOnTheTrace(t *testing.T) {
	const given, current = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01", "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-00"
	agent := newAgent(t, always(api.Signed{}))
	agent.Trace = propagator{}
	for _, c := range []struct{ injected, header, want string }{
		{"", "", ""}, {"", given, given}, {current, given, current}, {"", given + "\n", ""},
	} {
		described := &api.Request{Headers: map[string][]string{"traceParent": {c.header}}}
		_, err := agent.Sign(context.WithValue(t.Context(), propagator{}, c.injected), described)
		must(t, err)
		got := agent.last.Load().Header
		same(t, fmt.Sprint(c), got.Get("Traceparent")+got.Get("Baggage"), c.want)
	}
}

func TestImportsOnlyTheStandardLibraryAndAPI(t *testing.T) {
	for _, dir := range []string{".", "../api"} {
		found, err := build.ImportDir(dir, 0)
		must(t, err)
		for _, path := range found.Imports {
			if path == "C" || strings.Contains(path, ".") && path != "github.com/sidesign/sidesign/api" {
				t.Errorf("%s imports %s", dir, path)
			}
		}
	}
}
