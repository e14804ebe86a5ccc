package tracing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
)

// flushTime bounds what a collector that is away can add to the agent's exit.
const flushTime = 2 * time.Second

// A Tracer sends spans in the background. The nil Tracer stands for tracing that is off.
type Tracer struct {
	provider *sdk.TracerProvider
	tracer   trace.Tracer
}

// FromEnvironment returns the Tracer that the OTEL_ variables ask for. If they make no sense it logs
// why and returns nil: they are often set for a whole cluster, and must not stop payments.
func FromEnvironment(log hclog.Logger) *Tracer {
	protocol, err := wantedProtocol(os.Getenv)
	if err == nil && protocol == "" {
		return nil
	}
	var exporter sdk.SpanExporter
	if err == nil {
		quietenSDK(log)
		exporter, err = newExporter(protocol)
	}
	if err != nil {
		log.Error("tracing is off", "error", err)
		return nil
	}
	service, err := resource.New(context.Background(),
		resource.WithAttributes(attribute.String("service.name", "sidesign")), resource.WithTelemetrySDK(), resource.WithFromEnv())
	if err != nil {
		log.Warn("part of OTEL_RESOURCE_ATTRIBUTES is left out; it takes NAME=VALUE pairs between commas")
	}
	provider := sdk.NewTracerProvider(sdk.WithResource(service), sdk.WithBatcher(&reporter{SpanExporter: exporter, log: log}))
	log.Info("tracing is on", "protocol", protocol)
	return &Tracer{provider, provider.Tracer("github.com/sidesign/sidesign")}
}

// wantedProtocol returns "" if tracing is to be off. Its errors quote no value, since a URL may hold a token.
func wantedProtocol(getenv func(string) string) (string, error) {
	word := func(name string) string { return strings.ToLower(strings.TrimSpace(getenv(name))) }
	otlp := func(setting string) string {
		return cmp.Or(word("OTEL_EXPORTER_OTLP_TRACES_"+setting), word("OTEL_EXPORTER_OTLP_"+setting))
	}
	exporter, endpoint := word("OTEL_TRACES_EXPORTER"), otlp("ENDPOINT")
	if word("OTEL_SDK_DISABLED") == "true" || exporter == "none" || exporter == "" && endpoint == "" {
		return "", nil
	}
	if exporter != "" && exporter != "otlp" {
		return "", errors.New("OTEL_TRACES_EXPORTER takes otlp or none")
	}
	// The SDK would pass over a bad endpoint, and send to its default one.
	if where, err := url.Parse(endpoint); endpoint != "" && (err != nil || where.Host == "" || where.Scheme != "http" && where.Scheme != "https") {
		return "", errors.New("the OTLP endpoint must be a URL that starts with http:// or https://")
	}
	switch protocol := cmp.Or(otlp("PROTOCOL"), "http/protobuf"); protocol {
	case "http/protobuf", "http/json", "grpc":
		return protocol, nil
	}
	return "", errors.New("the OTLP protocol must be http/protobuf, http/json or grpc")
}

func newExporter(protocol string) (exporter sdk.SpanExporter, err error) {
	if protocol == "grpc" {
		exporter, err = otlptracegrpc.New(context.Background())
	} else {
		exporter, err = otlptracehttp.New(context.Background())
	}
	if err != nil {
		return nil, fmt.Errorf("the %s exporter did not start; check the OTEL_EXPORTER_OTLP_ variables", protocol)
	}
	return exporter, nil
}

// Close sends the spans that are still held.
func (t *Tracer) Close() {
	if t != nil {
		ctx, cancel := context.WithTimeout(context.Background(), flushTime)
		defer cancel()
		_ = t.provider.Shutdown(ctx) // the reporter logs a failed export
	}
}
