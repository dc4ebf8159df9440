package blackbox

import (
	"errors"
	"net/http"
	"slices"
	"testing"

	"connectrpc.com/connect"
	"connectrpc.com/grpcreflect"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// h2c is a client that speaks HTTP/2 without TLS, as the operator.
type h2c struct{ transport *http.Transport }

func newH2C(t *testing.T) h2c {
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	t.Cleanup(transport.CloseIdleConnections)
	return h2c{transport}
}

func (c h2c) Do(request *http.Request) (*http.Response, error) {
	request.Header.Set("Authorization", "Bearer "+Token)
	return c.transport.RoundTrip(request)
}

func TestOnePortSpeaksEveryProtocol(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		client := newH2C(t)
		for name, option := range map[string]connect.ClientOption{"Connect": connect.WithClientOptions(), "JSON": connect.WithProtoJSON(), "gRPC": connect.WithGRPC(), "gRPC-Web": connect.WithGRPCWeb()} {
			group := w.Group(OnModel(RPM(1)))
			admissions, request := weirv1connect.NewAdmissionServiceClient(client, w.URL(), option), &weirv1.AdmitRequest{ApiKey: w.Key(group), Model: Model}
			admitted, err := admissions.Admit(t.Context(), request)
			equal(t, name+" admits", err == nil && admitted.Allowed, true)
			denied, _ := admissions.Admit(t.Context(), request)
			equal(t, name+"'s denial", denied.GetDenial().GetHeaders()["Retry-After"], "60")

			_, err = admissions.Settle(t.Context(), &weirv1.SettleRequest{Reservation: admitted.GetReservation()})
			equal(t, name+"'s error", connect.CodeOf(err), connect.CodeInvalidArgument)
			equal(t, name+"'s bad field", paramOf(err), "usage")
			settled, _ := admissions.Settle(t.Context(), &weirv1.SettleRequest{Reservation: admitted.GetReservation(), Usage: &weirv1.Usage{InputTokens: new(int64(0)), OutputTokens: new(int64(4))}})
			equal(t, name+"'s settled tokens", settled.GetTokens(), 4)

			_, err = weirv1connect.NewGroupServiceClient(client, w.URL(), option).UpdateGroup(t.Context(), &weirv1.UpdateGroupRequest{GroupId: group, UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"models"}}})
			equal(t, name+"'s update", err, nil)
			w.Admit(request.ApiKey, 0).Is(403)
		}

		stream := grpcreflect.NewClient(client, w.URL(), connect.WithGRPC()).NewStream(t.Context())
		services, err := stream.ListServices()
		equal(t, "reflection lists admission", err == nil && slices.Contains(services, weirv1connect.AdmissionServiceName), true)
		for _, service := range services {
			_, err = stream.FileContainingSymbol(service)
			equal(t, "describing "+string(service), err, nil)
		}
		_, _ = stream.Close()
		w.As("").Do("POST", "/grpc.health.v1.Health/Check", "{}", "Content-Type", "application/json").Is(200)
		w.As("").Get("/healthz")
		w.As("").Get("/readyz")
	})
}

func paramOf(err error) string {
	if refusal, ok := errors.AsType[*connect.Error](err); ok && len(refusal.Details()) == 1 {
		detail, _ := refusal.Details()[0].Value()
		return detail.(*weirv1.ErrorDetail).GetParam()
	}
	return ""
}
