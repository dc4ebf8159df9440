package proxy_test

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"sync"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/weir-limits/weir/server/internal/server"
)

// A recorder is a modelServer that keeps each request with its body, and has the lesser routes and Azure's.
type recorder struct {
	*httptest.Server
	mu   sync.Mutex
	seen []recorded
}

type recorded struct {
	*http.Request
	body gjson.Result
}

var azurePrefix = regexp.MustCompile(`^/openai(/deployments/[^/]+)?`)

// startRecorder starts a recorder. first, if it is given, sees each request and may answer it.
func startRecorder(t testing.TB, first func(http.ResponseWriter, recorded) (answered bool)) *recorder {
	s, usual := &recorder{}, &modelServer{}
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		got := recorded{r.Clone(r.Context()), gjson.ParseBytes(body)}
		s.mu.Lock()
		s.seen = append(s.seen, got)
		s.mu.Unlock()
		if first != nil && first(w, got) {
			return
		}
		switch r.URL.Path = azurePrefix.ReplaceAllString(r.URL.Path, "/v1"); r.URL.Path {
		case "/v1/messages/count_tokens", "/v1/responses/input_tokens":
			answerWith(w, 200, `{"input_tokens":7}`)
		case "/v1/responses/compact":
			answerWith(w, 200, `{"id":"r","object":"response.compaction","output":[{"type":"compaction","encrypted_content":"gAAA"}],"usage":{"input_tokens":7,"output_tokens":3}}`)
		default:
			r.Body = io.NopCloser(bytes.NewReader(body))
			usual.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(s.Close)
	return s
}

func answerWith(w http.ResponseWriter, status int, body string) bool {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = io.WriteString(w, body)
	return true
}

// option makes the recorder the default upstream.
func (s *recorder) option(config *server.Config) {
	config.Proxy.Upstream, config.Proxy.UpstreamAPIKey = s.URL, upstreamKey
}

// take returns the requests since it was last called.
func (s *recorder) take() []recorded {
	s.mu.Lock()
	defer s.mu.Unlock()
	seen := s.seen
	s.seen = nil
	return seen
}

// only returns the one request since take was last called.
func (s *recorder) only(t testing.TB) recorded {
	t.Helper()
	seen := s.take()
	if len(seen) != 1 {
		t.Fatalf("the upstream got %d requests, want 1", len(seen))
	}
	return seen[0]
}
