package simulate_test

import (
	"encoding/json"
	"maps"
	"net/http"
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/base/wirejson"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const route = "/v1/config/simulate"

// site is a workspace of its own that policy files describe.
type site struct {
	*Client
	w *Weir
	// keys has the secrets by name.
	keys map[string]string
}

func newSite(w *Weir, name, file string) *site {
	s := &site{Client: w.NewWorkspace(name), w: w, keys: map[string]string{}}
	s.apply(file)
	return s
}

// withConfig returns a request that holds a policy file, and any further fields.
func (s *site) withConfig(file string, more ...M) M {
	s.T.Helper()
	parsed, err := policyfile.Parse([]byte(file))
	if err != nil {
		s.T.Fatalf("%v in\n%s", err, file)
	}
	request := M{"config": json.RawMessage(wirejson.Append(nil, parsed.Config))}
	for _, fields := range more {
		maps.Copy(request, fields)
	}
	return request
}

// apply applies a file, and lets a moment pass.
func (s *site) apply(file string, more ...M) {
	s.T.Helper()
	for _, change := range s.Write(http.MethodPost, "/v1/config/apply", s.withConfig(file, more...)).Get("changes.#(api_key)#").Array() {
		s.keys[change.Get("name").String()] = change.Get("api_key").String()
	}
	s.w.Clock.Advance(time.Millisecond)
}

func (s *site) simulate(file string, more ...M) Reply {
	s.T.Helper()
	return s.Do(http.MethodPost, route, s.withConfig(file, more...)).Is(http.StatusOK)
}

// use makes a settled, instant request for each count of tokens, a second apart.
func (s *site) use(key string, tokens ...int64) {
	s.T.Helper()
	for _, n := range tokens {
		s.Settle(s.Reserve(s.keys[key], n), n).Is(http.StatusOK)
		s.w.Clock.Advance(time.Second)
	}
}

func (s *site) prefix(key string) string {
	prefix, _, _ := strings.Cut(s.keys[key], ".")
	return prefix
}

func (s *site) groupID(externalID string) string {
	return s.Get(Groups + "?external_entity_id=" + externalID).Text("items.0.id")
}

func (s *site) now() string { return stamp(s.w.Clock.Now()) }

func stamp(at time.Time) string { return at.UTC().Format(time.RFC3339Nano) }
