package blackbox

import (
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// rewrite changes some text in a stored document as another release would, and waits until every
// replica has read it.
func rewrite(w *Weir, kind, id, from, to string) {
	w.T.Helper()
	write := func() {
		version := w.Number("UPDATE installation SET version = version + 1 RETURNING version")
		w.Number("UPDATE documents SET version = $1, body = replace(body, $2, $3) WHERE kind = $4 AND id = $5 RETURNING version", version, from, to, kind, id)
	}
	if !w.Config.Shared() {
		w.Restart(write)
		return
	}
	write()
	for turn := range 2 {
		w.On(turn).Do("GET", "/v1/workspaces", nil)
	}
}

// consoleStatus signs in to the console, and returns the status of its first page.
func consoleStatus(t *testing.T, c *Client) int {
	jar, _ := cookiejar.New(nil)
	browser := &http.Client{Jar: jar, Transport: c.HTTP().Transport}
	form, err := browser.Get(c.URL() + "/sign-in")
	check(t, err)
	defer form.Body.Close()
	page, err := io.ReadAll(form.Body)
	check(t, err)
	csrf := regexp.MustCompile(`name="_csrf" value="(\w+)"`).FindSubmatch(page)
	first, err := browser.PostForm(c.URL()+"/sign-in?next=/groups", url.Values{"_csrf": {string(csrf[1])}, "token": {c.Token}})
	check(t, err)
	defer first.Body.Close()
	return first.StatusCode
}

func TestADocumentThatIsNotUnderstoodClosesOnlyItsWorkspace(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		// The operator's workspace is the one to close, since the start itself writes to it.
		group := w.Group(Policy(List(Limit("TOKEN", "DAY", 100))))
		key := w.Key(group)
		open := w.Reserve(key, 10)
		other := w.B.NewWorkspace("other")
		const from, to = `"prefix"`, `"imagined":true,"prefix"`
		rewrite(w, "key", prefixOf(key), from, to)

		for range 2 {
			for _, m := range w.Servers[0].API.Methods() {
				if m.Descriptor.IsStreamingServer() {
					// A stream has its error in its last message.
					ended := w.B.Do("POST", m.Procedure, "\x00\x00\x00\x00\x02{}", "Content-Type", "application/connect+json")
					equal(t, m.Procedure+" is unavailable", strings.Contains(ended.Raw, `"code":"unavailable"`), true)
					continue
				}
				want := 503
				if strings.HasSuffix(m.Procedure, "/CreateWorkspace") {
					want = 400
				} else if strings.HasSuffix(m.Procedure, "/ListWorkspaces") {
					want = 200
				}
				rpc(w.B, strings.TrimPrefix(m.Procedure, "/weir.v1."), M{}).Is(want)
			}
			w.Admit(key, 1).Is(503, code, "unavailable")
			w.Admit("a key of a new sort", 1).Is(503, code, "unavailable")
			w.Settle(open, 10).Is(503, code, "unavailable")
			equal(t, "the console's status", consoleStatus(t, w.B), 503)
			equal(t, "unreadable documents", scrape(w.B)["weir_unreadable_documents"], 1)

			w.Get("/readyz")
			keys := Groups + "/" + other.Do("POST", Groups, GroupBody()).Is(200).Text("id") + "/api_keys"
			w.As(other.Token).Reserve(other.Do("POST", keys, nil).Is(200).Text("api_key"), 1)
			equal(t, "the console's status in another workspace", consoleStatus(t, other), 200)
			w.Restart()
		}
		w.As(key).Do("POST", "/v1/chat/completions", M{"model": Model}).Is(503)

		rewrite(w, "key", prefixOf(key), to, from)
		equal(t, "unreadable documents", scrape(w.B)["weir_unreadable_documents"], 0)
		w.Settle(open, 30).Is(200, "duplicate", false)
		w.B.Admit(key, 0).Is(200, left, 70)
	}, func(c *server.Config) { c.Proxy.Upstream = NewReceiver(t).URL })
}

func TestWebhooksWaitWhileTheirWorkspaceCannotBeRead(t *testing.T) {
	t.Parallel()
	w, receiver := Embedded(t, AllowLoopback, RealTime), NewReceiver(t)
	receiver.Answer(500)
	w.Write("PATCH", "/v1/workspace", M{"billing_webhook_url": receiver.URL})
	key := w.Key(w.Group())
	w.Settle(w.Reserve(key, 1), 1).Is(200)
	receiver.Await(1)

	const from, to = `"prefix"`, `"imagined":true,"prefix"`
	rewrite(w, "key", prefixOf(key), from, to)
	receiver.Answer(200)
	Eventually(t, "the delivery is due, and claimed", func() bool { return w.Number("SELECT count(*) FROM webhook_deliveries WHERE claim <> 0") == 1 })
	time.Sleep(300 * time.Millisecond)
	equal(t, "events delivered", len(receiver.Events()), 0)
	rewrite(w, "key", prefixOf(key), to, from)
	Eventually(t, "the event is delivered", func() bool { return len(receiver.Events()) == 1 })
}

func TestAnUnknownFormatClosesEveryWorkspace(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group())
		other := w.B.NewWorkspace("other")
		rewrite(w, "installation", "format", `"format":2`, `"format":99`)
		for range 2 {
			w.Admit(key, 0).Is(503, code, "unavailable")
			other.Do("GET", Groups, nil).Is(503)
			w.Do("POST", "/v1/workspaces", M{"name": "third"}).Is(503)
			w.B.Do("GET", "/readyz", nil).Is(503)
			w.B.Get("/healthz")
			w.Restart()
		}
	})
}
