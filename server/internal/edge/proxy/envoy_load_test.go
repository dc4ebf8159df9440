//go:build integration

package proxy_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// All streams share one connection from Envoy to Weir, and so its flow control.
func TestEnvoyServesOthersWhileClientsDoNotReadLargeReplies(t *testing.T) {
	inBothEnvoyModes(t, func(t *testing.T, mode func(envoyConfig) envoyConfig) {
		large := `{"data":[{"embedding":"` + strings.Repeat("A", 20<<20) + `"}],"usage":{"prompt_tokens":10,"total_tokens":10}}`
		upstream := startRecorder(t, func(w http.ResponseWriter, got recorded) bool {
			return got.URL.Path == "/v1/embeddings" && answerWith(w, 200, large)
		})
		w := Embedded(t)
		e, a := mode(shippedEnvoy(w, upstream.URL)).start(Token), openAccount(w, nil)
		var unread []io.Reader
		for range 3 {
			reply, err := e.serving(a).open(t.Context(), 0, "/v1/embeddings", M{"model": Model})
			if err != nil {
				t.Fatal(err)
			}
			defer reply.Body.Close()
			unread = append(unread, reply.Body)
		}
		for range 50 {
			e.as(t, a.key).Do("POST", chat, M{"model": Model}).Is(200)
		}
		for _, body := range unread {
			if got, err := io.ReadAll(body); err != nil || string(got) != large {
				t.Errorf("got %d bytes of %d: %v", len(got), len(large), err)
			}
		}
		if tokens := w.Number("SELECT sum(input_tokens + output_tokens) FROM ledger"); tokens != 53*tokensPerReply {
			t.Errorf("charged %d tokens", tokens)
		}
	})
}
