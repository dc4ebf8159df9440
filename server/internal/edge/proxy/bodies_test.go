package proxy_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// begin sends the headers of a chat request, with any further lines, and returns the connection.
func begin(t *testing.T, c *Client, lines string) net.Conn {
	t.Helper()
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(c.URL(), "http://"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(50 * time.Second))
	fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: weir\r\nAuthorization: Bearer %s\r\n%s\r\n", chat, c.Token, lines)
	return conn
}

func statusOn(t *testing.T, conn net.Conn) int {
	t.Helper()
	reply, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatal(err)
	}
	_, _ = io.Copy(io.Discard, reply.Body)
	_ = reply.Body.Close()
	return reply.StatusCode
}

const offer29MiB = "Expect: 100-continue\r\nContent-Length: 30408704\r\n"

// wantOffer offers a large body and sends none of it. The status is 100 if Weir begins to read it.
func wantOffer(t *testing.T, c *Client, want int, what string) {
	t.Helper()
	conn := begin(t, c, offer29MiB)
	defer conn.Close()
	if got := statusOn(t, conn); got != want {
		t.Errorf("%s: got %d, want %d", what, got, want)
	}
}

func TestALargeBodyIsReadOnlyIfSomeRequestOfItsKeyCouldPass(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, "1", "1")
		w.Price("free", "0", "0")
		once, dime := List(RPM(1)), List(Budget("DAY", "0.10"))
		with := func(models ...M) M { return M{"models": models} }
		chatOnce, queue := M{"slug": Model, "rate_limits": once}, M{"on_exceed": "QUEUE"}
		for what, c := range map[string]struct {
			want  int
			group []M
		}{
			"room to spare":               {100, []M{Policy(List(RPM(2)))}},
			"a spent rate":                {429, []M{Policy(once)}},
			"a spent budget":              {429, []M{Policy(dime)}},
			"a spent address":             {429, []M{Policy(nil, M{"ip_limits": once})}},
			"a spent end user":            {100, []M{Policy(nil, M{"end_user_limits": once, "require_end_user": true})}},
			"spent, with end users":       {429, []M{Policy(once, M{"require_end_user": true})}},
			"a queue":                     {100, []M{Policy(once, queue)}},
			"a queue that ends too late":  {429, []M{Policy(List(Limit("REQUEST", "DAY", 1)), queue)}},
			"a fallback":                  {100, []M{with(chatOnce, M{"slug": "small"}), Policy(nil, M{"on_exceed": "FALLBACK", "fallback_chain": []string{"small"}})}},
			"a free model":                {100, []M{with(M{"slug": Model}, M{"slug": "free"}), Policy(dime)}},
			"an unpriced model":           {429, []M{with(M{"slug": Model}, M{"slug": "unpriced"}), Policy(dime)}},
			"any model, each with a rate": {100, []M{with(M{"slug": "*", "rate_limits": once})}},
			"any model, under one rate":   {429, []M{anyModel, Policy(once)}},
		} {
			key := w.Key(w.Group(c.group...))
			// This is one request, and ten cents.
			w.Settle(w.Reserve(key, 1, M{"end_user": "ann", "client_ip": "127.0.0.1"}), 100_000).Is(200)
			wantOffer(t, w.B.As(key), c.want, what)
			if what == "room to spare" {
				w.Reserve(key, 1)
			}
		}
		wantOffer(t, w.As("unknown"), 401, "an unknown key")
		emptied := w.Group()
		key := w.Key(emptied)
		w.Patch(emptied, M{"models": List()})
		wantOffer(t, w.As(key), 403, "no models")
	}, startRecorder(t, nil).option)
}

func TestAFreeModelThatOnlyAnImportNamesKeepsASpentKeyAlive(t *testing.T) {
	w := Embedded(t, startRecorder(t, nil).option)
	imported := M{"price_source": "litellm"}
	w.Price(Model, "1", "1", imported)
	key := w.Key(w.Group(anyModel, Policy(List(Budget("DAY", "0.10")))))
	wantOffer(t, w.As(key), 100, "with money left")
	w.Settle(w.Reserve(key, 1), 100_000).Is(200)
	wantOffer(t, w.As(key), 429, "with none")
	w.Price("free", "0", "0", imported)
	wantOffer(t, w.As(key), 100, "with a free model")
}

func TestABodyOfUnknownLengthIsRefusedBeforeMuchOfItHasCome(t *testing.T) {
	w := Embedded(t, startRecorder(t, nil).option)
	key := w.Key(w.Group(Policy(List(RPM(1)))))
	padding := strings.Repeat(" ", 200<<10)
	for _, step := range []struct {
		key, rest string
		want      int
	}{{key, "15\r\n{\"model\":\"acme/chat\"}\r\n0\r\n\r\n", 200}, {key, "", 429}, {"unknown", "", 401}} {
		conn := begin(t, w.As(step.key), "Transfer-Encoding: chunked\r\n")
		fmt.Fprintf(conn, "%x\r\n%s\r\n%s", len(padding), padding, step.rest)
		if got := statusOn(t, conn); got != step.want {
			t.Errorf("got %d, want %d", got, step.want)
		}
		_ = conn.Close()
	}
}

func TestOneGroupsBodiesLeaveRoomForOthers(t *testing.T) {
	w := Embedded(t, startRecorder(t, nil).option, func(config *server.Config) { config.MaxCalls = 40 })
	greedy, other := w.As(w.Key(w.Group())), w.As(w.Key(w.Group()))
	var held []net.Conn
	for range 3 {
		if held = append(held, begin(t, greedy, offer29MiB)); statusOn(t, held[len(held)-1]) != 100 {
			t.Fatal("a body was refused though there was room")
		}
	}
	wantOffer(t, greedy, 503, "a fourth body")
	greedy.Do("POST", chat, M{"model": Model}).Is(503, "error.code", "overloaded")
	other.Do("POST", chat, M{"model": Model}).Is(200)
	w.Reserve(other.Token, 1)
	for _, conn := range held {
		_ = conn.Close()
	}
	Eventually(t, "the places are free", func() bool { return greedy.Do("POST", chat, M{"model": Model}).Status == 200 })
}
