package client_test

import (
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/client"
)

func serve(agent *scripted, r *http.Request) *httptest.ResponseRecorder {
	echo := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = io.Copy(w, r.Body) })
	verifier := client.Verifier{Profile: "p", PublicURL: "https://pay.example.com/edge/", MaxBody: 8, Agent: agent.Client}
	recorder := httptest.NewRecorder()
	http.StripPrefix("/hooks", verifier.Wrap(echo)).ServeHTTP(recorder, r)
	return recorder
}

func TestVerifierDescribesThePublicRequestAndRestoresTheBody(t *testing.T) {
	agent := newAgent(t, func(w http.ResponseWriter, r *api.Request) {
		same(t, "url", r.URL, "https://pay.example.com/edge/hooks/a%2fb?q[x]=1")
		same(t, "body", string(r.BodyBase64), "12345\xff78")
		same(t, "header", strings.Join(r.Headers["Signature"], "|"), "a|b")
		reply(w, api.Verified{Valid: true})
	})
	request := httptest.NewRequest(http.MethodPost, "/hooks/a%2fb?q[x]=1", strings.NewReader("12345\xff78"))
	request.Header = http.Header{"Signature": {"a", "b"}, "X-Forwarded-Host": {"other.example.com"}}
	same(t, "echo", serve(agent, request).Body.String(), "12345\xff78")
}

func TestVerifierBlamesTheSenderOnlyForItsOwnFaults(t *testing.T) {
	for code, want := range map[api.Code]int{
		api.SignatureInvalid: 401, api.SignatureExpired: 401, api.SignatureReplayed: 401, api.InvalidRequest: 400, api.TooLarge: 413,
		api.Overloaded: 503, api.KeyUnavailable: 503, api.BackendUnavailable: 503, api.StoreUnavailable: 503, api.Timeout: 503,
		api.Forbidden: 500, api.UnknownProfile: 500, api.Internal: 500, "a_later_code": 500,
	} {
		agent := newAgent(t, always(&api.Error{Code: code, Message: "private", RetryAfter: 2}))
		answer := serve(agent, httptest.NewRequest(http.MethodPost, "/hooks/", strings.NewReader("body")))
		same(t, string(code), answer.Code, want)
		same(t, "text", answer.Body.String(), http.StatusText(want)+"\n")
		same(t, "Retry-After", answer.Header().Get("Retry-After"), "2")
	}
	agent := newAgent(t, func(http.ResponseWriter, *api.Request) { panic(http.ErrAbortHandler) })
	same(t, "no answer", serve(agent, httptest.NewRequest(http.MethodGet, "/hooks/", nil)).Code, 503)
}

func TestVerifierRefusesWhatTheAgentWouldReadDifferently(t *testing.T) {
	agent := newAgent(t, always(api.Verified{Valid: true}))
	for request, want := range map[*http.Request]int{
		httptest.NewRequest(http.MethodPost, "/hooks/", strings.NewReader("123456789")):        413,
		httptest.NewRequest(http.MethodPost, "/hooks/", iotest.ErrReader(io.ErrUnexpectedEOF)): 400,
		httptest.NewRequest(http.MethodGet, "/hooks/?a=1#&a=2", nil):                           400,
		httptest.NewRequest("purge", "/hooks/", nil):                                           400,
		httptest.NewRequest(http.MethodGet, "/hooks/?a=\xe9", nil):                             400,
	} {
		same(t, request.Method+" "+request.RequestURI, serve(agent, request).Code, want)
	}
	same(t, "calls", agent.calls.Load(), 0)
}

func TestAHeaderThatIsNotUTF8IsShownAsTextThatNobodySigned(t *testing.T) {
	shown := make(chan map[string][]string, 2)
	agent := newAgent(t, func(w http.ResponseWriter, r *api.Request) {
		shown <- r.Headers
		reply(w, api.Verified{Valid: true})
	})
	headers := map[string][]string{"Name": {"é", "Zo\xeb"}, ":path": {"/"}}
	for range 2 {
		_, err := agent.Verify(t.Context(), &api.Request{Headers: headers})
		must(t, err)
	}
	first, second := <-shown, <-shown
	same(t, "names", len(first), 1)
	same(t, "the UTF-8 line", first["Name"][0], "é")
	same(t, "the other line is guessable", first["Name"][1] == second["Name"][1], false)
	same(t, "the caller's header", headers["Name"][1], "Zo\xeb")
}

func TestVerifierLogsWarnings(t *testing.T) {
	agent, log := newAgent(t, always(api.Verified{Valid: true, Warnings: []string{"no time is signed"}})), new(strings.Builder)
	agent.Logger = slog.New(slog.NewTextHandler(log, nil))
	same(t, "status", serve(agent, httptest.NewRequest(http.MethodGet, "/hooks/", nil)).Code, 200)
	same(t, "logged", strings.Contains(log.String(), "no time is signed"), true)
}

func TestVerifierNeedsItsPublicURL(t *testing.T) {
	for _, public := range []string{"", "pay.example.com", "ftp://pay.example.com", "https://pay.example.com/?a", "https://u@pay.example.com"} {
		func() {
			defer func() { same(t, "a panic for "+public, recover() != nil, true) }()
			client.Verifier{Profile: "p", PublicURL: public}.Wrap(http.NotFoundHandler())
		}()
	}
}
