// Command collector runs the OpenTelemetry Collector's own OTLP receiver on the two addresses that it
// is given, for gRPC and for HTTP, until its input ends. It prints each batch of spans as a line of JSON.
//
// It is a module of its own, so that the Collector is no dependency of sidesign's.
package main

import (
	"context"
	"errors"
	"io"
	"log"
	"os"

	"go.opentelemetry.io/collector/component"
	"go.opentelemetry.io/collector/confmap"
	"go.opentelemetry.io/collector/consumer"
	"go.opentelemetry.io/collector/pdata/pcommon"
	"go.opentelemetry.io/collector/pdata/ptrace"
	"go.opentelemetry.io/collector/receiver"
	"go.opentelemetry.io/collector/receiver/otlpreceiver"
	nometrics "go.opentelemetry.io/otel/metric/noop"
	notraces "go.opentelemetry.io/otel/trace/noop"
	"go.uber.org/zap"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: collector GRPC-ADDRESS HTTP-ADDRESS")
	}
	if err := run(context.Background(), os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, grpcAddress, httpAddress string) error {
	factory := otlpreceiver.NewFactory()
	config := factory.CreateDefaultConfig()
	addresses := confmap.NewFromStringMap(map[string]any{"protocols::grpc::endpoint": grpcAddress, "protocols::http::endpoint": httpAddress})
	printer, err := consumer.NewTraces(printSpans)
	if err := errors.Join(err, addresses.Unmarshal(config)); err != nil {
		return err
	}
	settings := receiver.Settings{ID: component.NewID(factory.Type()), TelemetrySettings: component.TelemetrySettings{
		Logger: zap.NewNop(), TracerProvider: notraces.NewTracerProvider(), MeterProvider: nometrics.NewMeterProvider(), Resource: pcommon.NewResource(),
	}}
	server, err := factory.CreateTraces(ctx, settings, config, printer)
	if err != nil {
		return err
	}
	if err := server.Start(ctx, host{}); err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, os.Stdin)
	return errors.Join(err, server.Shutdown(ctx))
}

func printSpans(_ context.Context, traces ptrace.Traces) error {
	text, err := new(ptrace.JSONMarshaler).MarshalTraces(traces)
	if err == nil {
		_, err = os.Stdout.Write(append(text, '\n'))
	}
	return err
}

type host struct{}

func (host) GetExtensions() map[component.ID]component.Component { return nil }
