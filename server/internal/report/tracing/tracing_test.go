package tracing_test

import (
	"context"
	"encoding/hex"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"connectrpc.com/connect"
	collectorv1 "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	tracev1 "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/report/tracing"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// collect starts a collector of both protocols, and returns a function that gives all that it has.
func collect(t *testing.T) (url string, received func() *collectorv1.ExportTraceServiceRequest) {
	var mu sync.Mutex
	all := &collectorv1.ExportTraceServiceRequest{}
	export := func(_ context.Context, request *collectorv1.ExportTraceServiceRequest) (*collectorv1.ExportTraceServiceResponse, error) {
		mu.Lock()
		defer mu.Unlock()
		proto.Merge(all, request)
		return &collectorv1.ExportTraceServiceResponse{}, nil
	}
	const procedure = "/opentelemetry.proto.collector.trace.v1.TraceService/Export"
	mux := http.NewServeMux()
	mux.Handle(procedure, connect.NewUnaryHandlerSimple(procedure, export))
	mux.HandleFunc("POST /v1/traces", func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		request := &collectorv1.ExportTraceServiceRequest{}
		if err := proto.Unmarshal(body, request); err != nil {
			t.Error(err)
		}
		_, _ = export(r.Context(), request)
	})
	collector := httptest.NewUnstartedServer(mux)
	collector.Config.Protocols = new(http.Protocols)
	collector.Config.Protocols.SetHTTP1(true)
	collector.Config.Protocols.SetUnencryptedHTTP2(true)
	collector.Start()
	t.Cleanup(collector.Close)
	return collector.URL, func() *collectorv1.ExportTraceServiceRequest {
		mu.Lock()
		defer mu.Unlock()
		return proto.CloneOf(all)
	}
}

func TestCallsAreTracedWithoutSecrets(t *testing.T) {
	for _, protocol := range []string{"http/protobuf", "grpc"} {
		t.Run(protocol, func(t *testing.T) {
			url, received := collect(t)
			t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", url)
			t.Setenv("OTEL_EXPORTER_OTLP_PROTOCOL", protocol)
			w := Embedded(t)
			group := w.Group()
			key, traceID := w.Key(group), strings.Repeat("ab", 16)
			w.Get("/healthz")
			w.Get("/metrics")
			reservation := w.Do("POST", "/v1/admit", AdmitBody(key, 1), "Traceparent", "00-"+traceID+"-0102030405060708-01").Is(200).Text("reservation")
			w.Do("GET", Groups+"/"+group+"/api_keys/"+key+"?key="+key, nil)
			w.Do("GET", "/"+key, nil)
			client := weirv1connect.NewAdmissionServiceClient(w.HTTP(), w.URL(), connect.WithGRPC())
			if _, err := client.Settle(t.Context(), &weirv1.SettleRequest{Reservation: reservation}); connect.CodeOf(err) != connect.CodeUnauthenticated {
				t.Errorf("got %v from a call without a token", err)
			}
			// Stopping sends what is in memory.
			w.Restart()

			all, spans := received(), map[string]*tracev1.Span{}
			for _, batch := range all.ResourceSpans {
				for _, scope := range batch.ScopeSpans {
					for _, span := range scope.Spans {
						spans[span.Name] = span
					}
				}
			}
			if got := hex.EncodeToString(spans["POST /v1/admit"].GetTraceId()); got != traceID {
				t.Errorf("Admit is in trace %q, want the caller's", got)
			}
			if spans["GET /v1/gateway/groups/{group_id}/api_keys/{prefix}"] == nil || spans["GET /healthz"] != nil || spans["GET /metrics"] != nil {
				t.Errorf("want a span for the key's route and none for probes, in %v", spans)
			}
			var statuses []int64
			for _, attribute := range spans["POST /weir.v1.AdmissionService/Settle"].GetAttributes() {
				if attribute.Key == "rpc.grpc.status_code" {
					statuses = append(statuses, attribute.Value.GetIntValue())
				}
			}
			if !slices.Equal(statuses, []int64{int64(connect.CodeUnauthenticated)}) {
				t.Errorf("Settle has the gRPC statuses %v", statuses)
			}
			for _, secret := range []string{key, reservation, Token} {
				if strings.Contains(all.String(), secret) {
					t.Errorf("%s is in a span", secret)
				}
			}
			if !strings.Contains(all.String(), `"weir"`) {
				t.Error("the service is not named weir")
			}
		})
	}
}

func TestTracingIsOffUnlessAskedForAndRefusesBadSettings(t *testing.T) {
	url, _ := collect(t)
	for _, c := range []struct{ endpoint, name, value, refused string }{
		{"", "OTEL_SERVICE_NAME", "weir", ""},
		{url, "OTEL_SDK_DISABLED", "true", ""},
		{url, "OTEL_TRACES_EXPORTER", "none", ""},
		{url, "OTEL_EXPORTER_OTLP_PROTOCOL", "morse", "OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf or grpc"},
		{url, "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "me:password@", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT must be an http or https URL"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", c.endpoint)
			t.Setenv(c.name, c.value)
			tracer, err := tracing.FromEnv(t.Context(), slog.Default())
			if err != nil && err.Error() != c.refused || err == nil && c.refused != "" {
				t.Errorf("got %v, want %q", err, c.refused)
			}
			if mux := http.NewServeMux(); tracer.Wrap(mux) != http.Handler(mux) {
				t.Error("calls are wrapped")
			}
		})
	}
}
