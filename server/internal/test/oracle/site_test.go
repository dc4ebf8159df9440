package oracle

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protopath"
	"google.golang.org/protobuf/reflect/protorange"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/weir-limits/weir/server/internal/server"
	"github.com/weir-limits/weir/server/internal/test/servertest"
)

// patience is how long a busy machine may take over a call or over background work.
const patience = 30 * time.Second

// A failure is a broken promise. A history is only cut down in ways that keep its kind.
type failure struct{ kind, text string }

func (f *failure) Error() string { return f.kind + ": " + f.text }

func failf(kind, format string, args ...any) *failure {
	return &failure{kind, fmt.Sprintf(format, args...)}
}

type mode struct {
	name  string
	start func(testing.TB, ...servertest.Option) *servertest.Weir
}

var modes = []mode{{"embedded", servertest.Embedded}, {"shared", servertest.Shared}}

// A site is an installation that lasts for one history. It stands in for the test, so that one test
// can try many histories, and outlive a server that hangs.
type site struct {
	testing.TB
	weir     *servertest.Weir
	cleanups []func()
	// actual maps the history's names to what the servers made up, and names maps them back.
	actual, names map[string]string

	mu  sync.Mutex
	log []string
}

// receiverURL stands in a history for the site's own receiver of webhooks.
const receiverURL = "http://receiver"

func (s *site) open(m mode) {
	s.actual, s.names = map[string]string{}, map[string]string{}
	receiver := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	s.Cleanup(receiver.Close)
	s.bind(receiverURL, receiver.URL)
	s.weir = m.start(s, func(config *server.Config) {
		config.Log, config.WebhookAllow = slog.New(slog.NewTextHandler(s, nil)), []string{"127.0.0.1/32"}
	})
}

func (s *site) Cleanup(f func()) { s.cleanups = append(s.cleanups, f) }

func (s *site) Errorf(format string, args ...any) { s.Fatalf(format, args...) }

func (s *site) Fatalf(format string, args ...any) { panic(failf("broken server", format, args...)) }

// Write takes the servers' log.
func (s *site) Write(line []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.log = append(s.log, string(line))
	return len(line), nil
}

func (s *site) panicked() *failure {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.IndexFunc(s.log, func(line string) bool { return strings.Contains(strings.ToLower(line), "panic") }); i >= 0 {
		return failf("panic", "%.1500s", s.log[i])
	}
	return nil
}

func (s *site) lastLogged() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.Join(s.log[max(0, len(s.log)-2):], "")
}

// guard runs work that may call Fatalf, and gives up on it after some time.
func guard(limit time.Duration, work func() *failure) *failure {
	done := make(chan *failure, 1)
	go func() {
		defer func() {
			if cause := recover(); cause != nil {
				f, ours := cause.(*failure)
				if !ours {
					panic(cause)
				}
				done <- f
			}
		}()
		done <- work()
	}()
	select {
	case f := <-done:
		return f
	case <-time.After(limit):
		return failf("hang", "nothing happened for %v", limit)
	}
}

// close stops the servers and the stores, and waits some time for each.
func (s *site) close(limit time.Duration) (first *failure) {
	for _, cleanup := range slices.Backward(s.cleanups) {
		if f := guard(limit, func() *failure { cleanup(); return nil }); first == nil {
			first = f
		}
	}
	return first
}

func (s *site) bind(name, actual string) {
	if _, known := s.names[actual]; !known && actual != "" {
		s.actual[name], s.names[actual] = actual, name
	}
}

var namePattern = regexp.MustCompile(`^[gkrt]\d+(\.\w+)?$`)

// translate returns a copy of a message with its strings replaced, and whether a name was not found.
func translate(m proto.Message, words map[string]string) (_ proto.Message, unbound bool) {
	m = proto.Clone(m)
	_ = protorange.Range(m.ProtoReflect(), func(at protopath.Values) error {
		last := at.Index(-1)
		if text, ok := last.Value.Interface().(string); ok && last.Step.Kind() == protopath.FieldAccessStep {
			if word, found := words[text]; found {
				at.Index(-2).Value.Message().Set(last.Step.FieldDescriptor(), protoreflect.ValueOfString(word))
			} else if namePattern.MatchString(text) {
				unbound = true
			}
		}
		return nil
	})
	return m, unbound
}

// An answer is a call with its response, or with the error that came instead.
type answer struct {
	call
	response proto.Message
	refusal  string
	failure  *failure
}

// send makes a call by the Connect protocol. No step leaves a store down, so any 5xx is a failure.
func (s *site) send(c call) answer {
	request, _ := translate(c.request, s.actual)
	body, err := proto.Marshal(request)
	if err != nil {
		return answer{call: c, failure: failf("bad step", "%v", err)}
	}
	method := c.method()
	path := fmt.Sprintf("/%s/%s", method.Parent().FullName(), method.Name())
	reply, err := s.weir.On(c.replica).Try(context.Background(), http.MethodPost, path, string(body), "Content-Type", "application/proto")
	a := answer{call: c}
	switch {
	case err != nil:
		a.failure = failf("no reply", "%v", err)
	case reply.Status >= http.StatusInternalServerError:
		a.failure = failf("5xx", "%d %s\n%s", reply.Status, reply.Text("message"), s.lastLogged())
	case reply.Status != http.StatusOK:
		a.refusal = reply.Text("code") + ": " + reply.Text("message")
	default:
		a.response = newMessage(method.Output())
		if err := proto.Unmarshal([]byte(reply.Raw), a.response); err != nil {
			a.failure = failf("no reply", "%v", err)
		}
	}
	return a
}
