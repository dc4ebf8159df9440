package proxy_test

import (
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// The provider's models cost $3 and $15 a million tokens. These are billionths of a dollar for a token.
const inputRate, outputRate = 3000, 15000

// A job is what the provider does for one request, and what it bills for it.
type job struct {
	// input is the prompt's true size, and length that of each answer if no cap binds. hidden is the part
	// of an answer that is reasoning, which is billed and never sent.
	input, length, hidden int64
	// pause is called after each piece of the reply is sent. If it returns false, the provider stops.
	pause func(r *http.Request, reply []piece, sent int) bool

	// The rest is set by the provider, and may be read once done is closed.
	request gjson.Result
	output  int64
	done    chan struct{}
}

func (j *job) bill() int64 { return j.input*inputRate + j.output*outputRate }

// A provider is an upstream that keeps its own bill. A request's seed chooses its job. Its model
// chooses which fields it takes for a cap, as [provider.capOf] says.
type provider struct {
	*httptest.Server
	mu       sync.Mutex
	planned  []*job
	served   []*job
	refusals int
}

func startProvider(t testing.TB) *provider {
	p := &provider{}
	p.Server = httptest.NewServer(p)
	t.Cleanup(p.Close)
	return p
}

func (p *provider) asUpstream(config *server.Config) { config.Proxy.Upstream = p.URL }

// plan returns the seed of a job.
func (p *provider) plan(j *job) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	j.done, p.planned = make(chan struct{}), append(p.planned, j)
	return len(p.planned)
}

// take waits for the jobs that have begun, and returns them and their bill. They are then forgotten.
func (p *provider) take() (jobs []*job, bill int64) {
	p.mu.Lock()
	jobs, p.served = p.served, nil
	p.mu.Unlock()
	for _, j := range jobs {
		<-j.done
		bill += j.bill()
	}
	return jobs, bill
}

// capOf returns the cap that a request's model obeys, or the error with which it refuses the request.
func (p *provider) capOf(request gjson.Result) (limit int64, status int, complaint string) {
	old, newer := request.Get("max_tokens"), request.Get("max_completion_tokens")
	limit = cmp.Or(newer.Int(), old.Int(), request.Get("max_output_tokens").Int())
	switch model := request.Get("model").String(); {
	case model == "deaf" || model == "endless":
		return 0, 0, ""
	case model == "ollama":
		return old.Int(), 0, ""
	case model == "openai" && old.Exists() && newer.Exists():
		return 0, 400, `{"error":{"message":"Setting 'max_tokens' and 'max_completion_tokens' at the same time is not supported."}}`
	case model == "mistral" && newer.Exists():
		return 0, 422, `{"detail":[{"type":"extra_forbidden","loc":["body","max_completion_tokens"]}]}`
	case model == "short" && limit > 1000:
		return 0, 400, `{"error":{"message":"max_tokens is too large. This model supports at most 1000 completion tokens."}}`
	}
	return limit, 0, ""
}

func (p *provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost {
		http.NotFound(w, r)
		return
	}
	body, _ := io.ReadAll(r.Body)
	request := gjson.ParseBytes(body)
	w.Header().Set("Content-Type", "application/json")
	limit, status, complaint := p.capOf(request)
	j := &job{input: 5, length: 16_000, done: make(chan struct{})}
	p.mu.Lock()
	if seed := request.Get("seed").Int(); seed > 0 {
		j = p.planned[seed-1]
	}
	if status != 0 {
		p.refusals++
	} else {
		p.served = append(p.served, j)
	}
	p.mu.Unlock()
	if status != 0 {
		w.WriteHeader(status)
		_, _ = io.WriteString(w, complaint)
		return
	}
	defer close(j.done)

	a := answer{input: j.input, choices: max(request.Get("n").Int(), 1), length: min(j.length, cmp.Or(limit, j.length))}
	a.hidden = min(j.hidden, a.length)
	j.request, j.output = request, a.hidden*a.choices
	reply := a.whole(r.URL.Path)
	if request.Get("stream").Bool() {
		w.Header().Set("Content-Type", "text/event-stream")
		reply = a.stream(r.URL.Path, request.Get("stream_options.include_usage").Bool())
	}
	if request.Get("model").String() == "endless" {
		// This model never finishes, and stops only when it is cancelled.
		reply = reply[:len(reply)-5]
		defer func() { <-r.Context().Done() }()
	}
	for sent := 0; j.pause == nil || j.pause(r, reply, sent); sent++ {
		if sent == len(reply) || r.Context().Err() != nil {
			return
		}
		j.output += reply[sent].tokens
		_, _ = io.WriteString(w, reply[sent].text)
		w.(http.Flusher).Flush()
	}
}

func encode(value any) string {
	data, _ := json.Marshal(value)
	return string(data)
}

// providers holds those that [withProvider] has started, by URL.
var providers sync.Map

// withProvider gives each installation a provider of its own, so that their bills stay apart.
func withProvider(t testing.TB) Option {
	return func(config *server.Config) {
		p := startProvider(t)
		providers.Store(p.URL, p)
		p.asUpstream(config)
	}
}

func providerOf(w *Weir) *provider {
	p, _ := providers.Load(w.Config.Proxy.Upstream)
	return p.(*provider)
}
