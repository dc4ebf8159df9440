// Package tracing sends a span for each call to an OpenTelemetry collector, if the standard OTEL_
// variables name one.
package tracing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/time/rate"
	grpccodes "google.golang.org/grpc/codes"
)

// flushTimeout bounds the wait for the collector when the server stops.
const flushTimeout = 3 * time.Second

// Tracer traces calls. A nil one is off.
type Tracer struct{ provider *sdk.TracerProvider }

// FromEnv returns the tracer that the environment asks for, which may be nil.
func FromEnv(ctx context.Context, log *slog.Logger) (*Tracer, error) {
	name, endpoint := setting("ENDPOINT")
	if endpoint == "" || strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") || strings.EqualFold(os.Getenv("OTEL_TRACES_EXPORTER"), "none") {
		return nil, nil
	}
	// The exporters would log a bad URL, with any password in it, and send to their default instead.
	if parsed, err := url.Parse(endpoint); err != nil || parsed.Scheme != "http" && parsed.Scheme != "https" || parsed.Host == "" {
		return nil, errors.New(name + " must be an http or https URL")
	}
	service, err := resource.New(ctx, resource.WithAttributes(attribute.String("service.name", "weir")), resource.WithHost(), resource.WithTelemetrySDK(), resource.WithFromEnv())
	if err != nil {
		return nil, fmt.Errorf("OTEL_RESOURCE_ATTRIBUTES: %w", err)
	}
	exporter := &loggingExporter{log: log, warning: rate.Sometimes{Interval: time.Minute}}
	switch name, protocol := setting("PROTOCOL"); protocol {
	case "", "http/protobuf":
		exporter.SpanExporter, err = otlptracehttp.New(ctx)
	case "grpc":
		exporter.SpanExporter, err = otlptracegrpc.New(ctx)
	default:
		err = errors.New(name + " must be http/protobuf or grpc")
	}
	if err != nil {
		return nil, err
	}
	return &Tracer{sdk.NewTracerProvider(sdk.WithBatcher(exporter), sdk.WithResource(service))}, nil
}

// setting reads an exporter's variable. The one for traces wins over the general one.
func setting(suffix string) (name, value string) {
	for _, name = range []string{"OTEL_EXPORTER_OTLP_TRACES_" + suffix, "OTEL_EXPORTER_OTLP_" + suffix} {
		if value = strings.TrimSpace(os.Getenv(name)); value != "" {
			break
		}
	}
	return name, value
}

// loggingExporter keeps failures in the server's log, and away from the library's global one.
type loggingExporter struct {
	sdk.SpanExporter
	log     *slog.Logger
	warning rate.Sometimes
}

func (e *loggingExporter) ExportSpans(ctx context.Context, spans []sdk.ReadOnlySpan) error {
	if err := e.SpanExporter.ExportSpans(ctx, spans); err != nil {
		e.warning.Do(func() { e.log.Warn("Cannot export traces", "error", err) })
	}
	return nil
}

// Wrap traces the calls that a mux serves, but for probes and scrapes. With tracing off it returns
// the handler itself.
func (t *Tracer) Wrap(mux http.Handler) http.Handler {
	if t == nil {
		return mux
	}
	described := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer describe(w, r)
		mux.ServeHTTP(w, r)
	})
	return otelhttp.NewHandler(described, "",
		otelhttp.WithTracerProvider(t.provider),
		otelhttp.WithPropagators(propagation.TraceContext{}),
		otelhttp.WithFilter(func(r *http.Request) bool {
			path := r.URL.Path
			return path != "/healthz" && path != "/readyz" && path != "/metrics" && !strings.HasPrefix(path, "/grpc.health.")
		}))
}

// describe replaces a span's path with its route, since a path can hold an end user's name, or a
// whole key where its prefix belongs. It also adds gRPC's status, which is not in HTTP's.
func describe(w http.ResponseWriter, r *http.Request) {
	span, route := trace.SpanFromContext(r.Context()), r.Pattern[max(0, strings.Index(r.Pattern, "/")):]
	span.SetAttributes(attribute.String("url.path", route), attribute.String("http.route", route))
	status := cmp.Or(w.Header().Get(http.TrailerPrefix+"Grpc-Status"), w.Header().Get("Grpc-Status"))
	if number, err := strconv.ParseUint(status, 10, 8); err == nil {
		span.SetAttributes(attribute.Int("rpc.grpc.status_code", int(number)))
		if code := grpccodes.Code(number); code == grpccodes.Internal || code == grpccodes.Unavailable {
			span.SetStatus(codes.Error, code.String())
		}
	}
}

// Close sends the spans that are still in memory. A collector that is down does not fail it.
func (t *Tracer) Close() error {
	if t != nil {
		ctx, cancel := context.WithTimeout(context.Background(), flushTimeout)
		defer cancel()
		_ = t.provider.Shutdown(ctx)
	}
	return nil
}
