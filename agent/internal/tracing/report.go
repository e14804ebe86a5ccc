package tracing

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"regexp"

	"github.com/go-logr/logr"
	"github.com/hashicorp/go-hclog"
	"go.opentelemetry.io/otel"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"google.golang.org/grpc/status"
)

// A reporter logs when exports start or cease to fail. The SDK calls it from one goroutine at a time.
type reporter struct {
	sdk.SpanExporter
	log   hclog.Logger
	cause string // of the last export, if it failed
}

func (r *reporter) ExportSpans(ctx context.Context, spans []sdk.ReadOnlySpan) error {
	cause := causeOf(r.SpanExporter.ExportSpans(ctx, spans))
	switch cause {
	case r.cause:
	case "":
		r.log.Info("spans reach the collector again")
	default:
		r.log.Warn("spans are being lost", "cause", cause)
	}
	r.cause = cause
	return nil
}

// causeOf stands in for the exporter's own text, which quotes the endpoint's URL and the collector's
// answer. Either may hold a token.
func causeOf(err error) string {
	if err == nil {
		return ""
	}
	if failure, ok := errors.AsType[*net.OpError](err); ok && failure.Op == "dial" {
		return failure.Error()
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return "the collector's certificate is not trusted; see OTEL_EXPORTER_OTLP_CERTIFICATE"
	}
	if answer, ok := status.FromError(err); ok {
		return "the call ended with gRPC status " + answer.Code().String()
	}
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled) {
		return "the collector did not take them in time"
	}
	if match := regexp.MustCompile(`failed to send to \S+: (\d{3}) `).FindStringSubmatch(err.Error()); match != nil {
		return "the collector answered with status " + match[1]
	}
	return "the collector did not take them; check the endpoint and the protocol"
}

// quietenSDK replaces the SDK's own logging, which prints the values that it could not use.
func quietenSDK(log hclog.Logger) {
	otel.SetLogger(logr.New(headlines{log}))
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(error) {
		log.Warn("OpenTelemetry could not use one of its settings; check the OTEL_ variables")
	}))
}

// headlines is a log that keeps only the fixed text of each error.
type headlines struct{ log hclog.Logger }

func (h headlines) Error(_ error, step string, _ ...any) {
	h.log.Warn("OpenTelemetry could not use one of its settings; check the OTEL_ variables", "step", step)
}

func (headlines) Init(logr.RuntimeInfo)            {}
func (headlines) Enabled(int) bool                 { return false }
func (headlines) Info(int, string, ...any)         {}
func (h headlines) WithValues(...any) logr.LogSink { return h }
func (h headlines) WithName(string) logr.LogSink   { return h }
