package blackbox

import (
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestTheOpenAPIDocumentHasEveryRouteAndNeedsNoToken(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	document := w.As("").Get("/openapi.json").Has("openapi", "3.1.0")
	equal(t, "its type", document.Header.Get("Content-Type"), "application/json")
	for _, m := range w.Servers[0].API.Methods() {
		if method, path, routed := strings.Cut(strings.Replace(m.Route, "...", "", 1), " "); routed {
			operation := "paths." + gjson.Escape(path) + "." + strings.ToLower(method)
			equal(t, m.Route, document.Text(operation+".operationId"), string(m.Descriptor.Name()))
		}
	}
}

func TestTheListOfModelsTakesOnlyGET(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	for _, method := range []string{"PUT", "DELETE", "POST"} {
		reply := w.Do(method, "/v1/gateway/models", nil).Is(405, code, "method_not_allowed")
		equal(t, "what "+method+" is told to use", reply.Header.Get("Allow"), "GET")
	}
}
