package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	otlp "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

const (
	proxiedTrace, signedTrace = "4bf92f3577b34da6a3ce929d0e0e4736", "0af7651916cd43dd8448eb211c80319c"
	callerSpan                = "00f067aa0ba902b7"
)

func traceparent(trace, flags string) string { return "00-" + trace + "-" + callerSpan + "-" + flags }

// outline gives each span of a trace as its path from the caller's span, with its failure if it has one.
func outline(spans []*otlp.Span, trace string) (paths []string) {
	var walk func(parent, path string)
	walk = func(parent, path string) {
		for _, span := range spans {
			if fmt.Sprintf("%x", span.TraceId) == trace && fmt.Sprintf("%x", span.ParentSpanId) == parent {
				paths = append(paths, strings.TrimSpace(path+"/"+span.Name+" "+span.Status.GetMessage()))
				walk(fmt.Sprintf("%x", span.SpanId), path+"/"+span.Name)
			}
		}
	}
	walk(callerSpan, "")
	slices.Sort(paths)
	return paths
}

func TestSpansJoinTheCallersTraceAndHoldNoSecret(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	var exported []byte // messages of this type merge when they are joined
	collector := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		exported = append(exported, keytest.Must(io.ReadAll(r.Body))...)
	}))
	defer collector.Close()
	authority, site := rig.NewAuthority(), newSite(t)
	bank := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/drop" {
			panic(http.ErrAbortHandler)
		}
		w.Header().Set("Set-Cookie", "hush")
		fmt.Fprint(w, r.Header["Traceparent"], r.Header["Tracestate"])
	}))
	bank.TLS = authority.ServerTLS()
	bank.StartTLS()
	defer bank.Close()
	a := addApp(t, site, "p", bank.URL)
	a.Fields["key_id"], a.Fields["headers"] = "hush", rig.Fields{"Api-Key": "hush"}
	a.AddClientKey(tlsP256, files(t), authority)
	site.Env = append(site.Env, "OTEL_EXPORTER_OTLP_ENDPOINT="+collector.URL)
	site.Serve()

	send := func(line, parent string) answer {
		return a.wire(t).send(line, "Host: agent\r\nTraceparent: "+parent+"\r\nTracestate: a=hush\r\nBaggage: b=hush\r\nContent-Length: 4\r\n\r\nhush")
	}
	// The provider must get the app's own header, since a scheme may have signed it.
	if got, parent := send("POST /pay?hush", traceparent(proxiedTrace, "01")), traceparent(proxiedTrace, "01"); got.body != "["+parent+"] [a=hush]" {
		t.Errorf("the provider got %s", got.body)
	}
	failedTrace, unsampledTrace := strings.Repeat("1", 32), strings.Repeat("2", 32)
	send("hush /drop?hush", traceparent(failedTrace, "01"))
	send("POST /", traceparent(unsampledTrace, "00"))
	if got := send("POST /", "hush"); got.status != http.StatusOK {
		t.Errorf("with a malformed traceparent: %+v", got)
	}
	for _, body := range []string{`{"profile": "p", "method": "POST", "url": "/?hush", "body": "hush"}`, `{"profile": "hush", "method": "GET", "url": "/"}`} {
		request := keytest.Must(http.NewRequest(http.MethodPost, "http://agent/v1/sign", strings.NewReader(body)))
		request.Header.Set("Traceparent", traceparent(signedTrace, "01"))
		got, err := site.HTTP.Do(request)
		rig.Check(err)
		rig.Check(got.Body.Close())
	}
	site.Stop()

	mu.Lock()
	defer mu.Unlock()
	var data otlp.TracesData
	rig.Check(proto.Unmarshal(exported, &data))
	var spans []*otlp.Span
	for _, batch := range data.ResourceSpans {
		spans = append(spans, batch.ScopeSpans[0].Spans...)
	}
	for trace, want := range map[string]string{
		proxiedTrace:   "/proxy, /proxy/sign, /proxy/sign/backend, /proxy/upstream, /proxy/upstream/handshake, /proxy/upstream/handshake/backend",
		failedTrace:    "/proxy upstream_failed, /proxy/sign, /proxy/sign/backend, /proxy/upstream upstream_failed",
		signedTrace:    "/sign, /sign unknown_profile, /sign/backend",
		unsampledTrace: "",
	} {
		if got := strings.Join(outline(spans, trace), ", "); got != want {
			t.Errorf("trace %s: got %s", trace, got)
		}
	}
	if strings.Contains(strings.ToLower(string(exported)), "hush") {
		t.Errorf("a secret was exported: %v", &data)
	}
	for _, operation := range []string{"sign", "handshake", "forward"} {
		if line := auditedAs(site, operation)[0]; line["trace_id"] != proxiedTrace {
			t.Errorf("audited as %v", line)
		}
	}
}

func TestAFailingExporterStopsNothingAndLogsNoSecret(t *testing.T) {
	t.Parallel()
	collector := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.Error(w, fmt.Sprint(r.Header), http.StatusUnauthorized)
	}))
	defer collector.Close()
	site := newSite(t)
	p := site.AddProfile("p", straitsX, files(t), nil)
	site.Env = append(site.Env, "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT="+collector.URL+"/hush?hush", "OTEL_BSP_SCHEDULE_DELAY=1",
		"OTEL_EXPORTER_OTLP_HEADERS=token=hush,hush,bad=hush%zz", "OTEL_EXPORTER_OTLP_TIMEOUT=hush", "OTEL_RESOURCE_ATTRIBUTES=hush", "OTEL_TRACES_SAMPLER=hush")
	site.Serve()
	mustPay(t, p)
	rig.Until("the loss is logged", func() bool { return strings.Contains(site.Log(), "status 401") })
	mustPay(t, p)
	site.Stop()
	if log := site.Log(); strings.Contains(log, "hush") || strings.Count(log, "spans are being lost") != 1 {
		t.Error("want one line about the loss, and no secret")
	}
}
