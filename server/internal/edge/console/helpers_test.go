package console_test

import (
	"net/http"
	"strings"
	"testing"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

// embedded starts a server for a test that runs in parallel with the others.
func embedded(t *testing.T) *st.Weir {
	t.Parallel()
	return st.Embedded(t)
}

func tokenWith(w *st.Weir, scopes ...string) (id string, holder *st.Client) {
	minted := w.Write(http.MethodPost, "/v1/tokens", st.M{"name": strings.Join(scopes, " "), "scopes": scopes})
	return minted.Text("id"), w.As(minted.Text("token"))
}

func prefixOf(key string) string { return key[:strings.Index(key, ".")] }

const (
	markup  = `<img src=x onerror=alert(1)>"'</textarea></title>`
	formula = `=SUM(1,2)`
)

// awaitDenials waits until the recorder, which works off the request path, has stored this many denials.
func awaitDenials(w *st.Weir, count int64) {
	w.T.Helper()
	st.Eventually(w.T, "the denials are stored", func() bool { return w.Get("/v1/rate-limits/denials").Get("denials").Int() == count })
}
