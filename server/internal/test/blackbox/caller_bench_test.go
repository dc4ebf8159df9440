package blackbox

import (
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/auth"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// BenchmarkCallers decides a dry run in the process for each way of naming a caller. The JWTs are RS256, of 1 KiB.
func BenchmarkCallers(b *testing.B) {
	w, issuer := Embedded(b, AllowLoopback), NewIssuer(b)
	private, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		b.Fatal(err)
	}
	issuer.RotateTo(private, jose.RS256)
	group := w.Group(Policy(List(RPM(million))))
	w.Trust(issuer, M{"default_group": group})
	token := func(i int) string { return issuer.Token(M{"jti": fmt.Sprint(i), "padding": strings.Repeat("x", 350)}) }
	by := &auth.Principal{Workspace: "default", Scopes: auth.Admit | auth.Delegate}
	admit := func(b *testing.B, request *weirv1.AdmitRequest) {
		if request.Model, request.DryRun = Model, true; !w.Servers[0].API.Admission.Admit(b.Context(), by, request).Allowed {
			b.Fatal("the request was not allowed")
		}
	}
	for _, way := range []struct {
		name    string
		request *weirv1.AdmitRequest
	}{{"key", &weirv1.AdmitRequest{ApiKey: w.Key(group)}}, {"group", &weirv1.AdmitRequest{Group: group, UserId: "ann"}}, {"warm JWT", &weirv1.AdmitRequest{ApiKey: token(-1)}}} {
		b.Run(way.name, func(b *testing.B) {
			admit(b, way.request)
			b.ReportAllocs()
			for b.Loop() {
				admit(b, way.request)
			}
		})
	}
	made := 0
	b.Run("new JWT", func(b *testing.B) {
		requests := make([]*weirv1.AdmitRequest, b.N)
		for i := range requests {
			made++
			requests[i] = &weirv1.AdmitRequest{ApiKey: token(made)}
		}
		b.ReportAllocs()
		b.ResetTimer()
		for _, request := range requests {
			admit(b, request)
		}
	})
}
