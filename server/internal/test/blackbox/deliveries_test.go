package blackbox

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// awaitDelivery returns the list of deliveries that a query selects, once it is not empty.
func awaitDelivery(c *Client, query string) (list Reply) {
	c.T.Helper()
	Eventually(c.T, "a delivery has "+query, func() bool {
		list = c.Get(Deliveries + "?" + query)
		return list.Get("items.#").Int() > 0
	})
	return list
}

func settleOne(c *Client) {
	c.T.Helper()
	c.Settle(c.Reserve(c.Key(c.Group()), 1), 1).Is(200)
}

func TestAFailingDeliveryIsRetriedForADayAndCanThenBeResent(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		receiver := billTo(w)
		receiver.Answer(500)
		settleOne(w.Client)
		first := awaitDelivery(w.B, "status=retrying").Has("items.0.attempts", 1, "items.0.type", "API_BILLING_USAGE",
			"items.0.summary", "1 billing event", "items.0.receiver", receiver.URL, "items.0.last_error", "The receiver answered 500.")
		if wait := first.Get("items.0.next_attempt_at").Time().Sub(Start); wait <= 0 || wait > time.Second {
			t.Errorf("the first retry is after %v", wait)
		}
		w.Clock.Advance(24*time.Hour - time.Minute)
		Eventually(t, "it is tried again", func() bool { return w.Get(Deliveries).Get("items.0.attempts").Int() == 2 })
		w.Get(Deliveries).Has("items.0.status", "RETRYING")
		w.Clock.Advance(time.Minute)
		awaitDelivery(w.Client, "status=FAILED&status=DELIVERED").Has("items.0.status", "FAILED", "items.0.attempts", 3, "items.0.next_attempt_at", Absent)

		mended, secret := billTo(w), "a-new-secret-for-webhooks"
		w.Write("PATCH", "/v1/workspace", M{"webhook_secret": secret})
		resend := Deliveries + "/" + first.Text("items.0.id") + "/resend"
		reader := tokenWith(w, "read")
		reader.Do("POST", resend, nil).Is(403)
		w.B.Do("POST", resend, nil).Is(200, "status", "PENDING")
		awaitDelivery(reader, "status=DELIVERED").Has("items.#", 1, "items.0.attempts", 4, "items.0.last_error", "", "items.0.receiver", mended.URL)
		call := mended.Calls()[0]
		signedWith(t, secret, call)
		equal(t, "the body", call.Raw, receiver.Calls()[0].Raw)
		equal(t, "X-Weir-Delivery", call.Header.Get("X-Weir-Delivery"), first.Text("items.0.id"))
	}, AllowLoopback)
}

func TestFinishedDeliveriesArePrunedAndFailuresKeptLonger(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		receiver := billTo(w)
		receiver.Answer(503)
		settleOne(w.Client)
		awaitDelivery(w.Client, "status=RETRYING")
		w.Clock.Advance(24 * time.Hour)
		awaitDelivery(w.Client, "status=FAILED")
		receiver.Answer(204)
		w.Passes(2, w.Key(w.Group(Policy(List(RPM(1, soft)), M{"alerts": M{"webhook_url": receiver.URL}}))), 0)
		awaitDelivery(w.Client, "status=DELIVERED")

		page := w.Get(Deliveries+"?limit=1").Has("items.#.type", []string{"LIMIT_ALERT"}, "pagination.has_more", true)
		w.Get(Deliveries+"?limit=1&cursor="+page.Text("pagination.cursor")).Has("items.#.type", []string{"API_BILLING_USAGE"}, "pagination.has_more", false)
		w.Get(Deliveries+"?type=limit_alert").Has("items.#.status", []string{"DELIVERED"})
		for query, field := range map[string]string{"status=lost": "status", "status=0": "status", "type=x": "type", "cursor=dzE6eA": "cursor"} {
			w.Do("GET", Deliveries+"?"+query, nil).Is(400, param, field)
		}

		left := func() int64 {
			return w.Number("SELECT (SELECT count(*) FROM webhook_deliveries) + (SELECT count(*) FROM webhook_alerts)")
		}
		w.Clock.Advance(29 * 24 * time.Hour)
		Eventually(t, "the alert is pruned", func() bool { return left() == 1 })
		w.Get(Deliveries).Has("items.#.status", []string{"FAILED"})
		w.Clock.Advance(2 * 24 * time.Hour)
		Eventually(t, "the failure is pruned", func() bool { return left() == 0 })
	}, AllowLoopback)
}

func TestAHangingReceiverHoldsUpNoOther(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		hanging, healthy := billTo(w), NewReceiver(t)
		hanging.Hang()
		key := w.Key(w.Group())
		settleMany(w.Client, key, 40, M{"pad": strings.Repeat("x", 50_000)})
		Eventually(t, "calls are hanging", func() bool { return hanging.Holding() >= 8 })

		other := w.NewWorkspace("other")
		other.Write("PATCH", "/v1/workspace", M{"billing_webhook_url": healthy.URL})
		settleOne(other)
		w.Passes(2, w.Key(w.Group(Policy(List(RPM(1, soft)), M{"alerts": M{"webhook_url": healthy.URL}}))), 0)
		healthy.Await(2)
		if untried := w.Get(Deliveries + "?status=PENDING&type=API_BILLING_USAGE").Get("items.#").Int(); untried <= 16 {
			t.Errorf("%d of 40 deliveries are ahead of the healthy receiver's, want it not to have waited for them", untried)
		}
	}, AllowLoopback)
}

func TestASlowAttemptKeepsItsClaim(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		receiver := billTo(w)
		held, release := context.WithCancel(t.Context())
		defer release()
		receiver.AnswerWith(func(*http.Request) int { <-held.Done(); return 200 })
		settleOne(w.Client)
		Eventually(t, "the call has begun", func() bool { return receiver.Holding() == 1 })
		w.Clock.Advance(4 * time.Second)
		Eventually(t, "the claim is extended", func() bool {
			return w.Get(Deliveries).Get("items.0.next_attempt_at").Time().Equal(Start.Add(9 * time.Second))
		})
	}, AllowLoopback)
}

func TestLoopbackIsRefusedUnlessAllowed(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		receiver := NewReceiver(t)
		for _, url := range []string{receiver.URL, strings.Replace(receiver.URL, "127.0.0.1", "[::ffff:127.0.0.1]", 1)} {
			w.Passes(2, w.Key(w.Group(Policy(List(RPM(1, soft)), M{"alerts": M{"webhook_url": url}}))), 0)
		}
		Eventually(t, "both have failed", func() bool {
			return w.Get(Deliveries).Get(`items.#(last_error%"*--webhook-allow*")#|#`).Int() == 2
		})
		equal(t, "calls", len(receiver.Calls()), 0)
	})
}

func TestABadWebhookAllowIsRefusedAtStart(t *testing.T) {
	t.Parallel()
	config := server.Defaults()
	config.Listen, config.Data, config.WebhookAllow = "127.0.0.1:0", t.TempDir(), []string{"10.0.0.0/33"}
	if _, err := server.Start(t.Context(), config); err == nil || !strings.Contains(err.Error(), `--webhook-allow: "10.0.0.0/33"`) {
		t.Errorf("got %v", err)
	}
}

func TestRedirectsAreNotFollowedAndURLsStaySecret(t *testing.T) {
	t.Parallel()
	log, logging := keepLog(t)
	w := Embedded(t, AllowLoopback, logging)
	elsewhere := NewReceiver(t)
	odd := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password != "hush" || r.URL.RawQuery != "token=hush" {
			out.WriteHeader(401)
		} else if strings.HasSuffix(r.URL.Path, "moved") {
			http.Redirect(out, r, elsewhere.URL+r.RequestURI, http.StatusTemporaryRedirect)
		} else if conn, _, err := http.NewResponseController(out).Hijack(); err == nil {
			_, _ = io.WriteString(conn, "POST "+r.RequestURI+" HTTP/1.1\r\n\r\n")
			_ = conn.Close()
		}
	}))
	defer odd.Close()
	host := odd.Listener.Addr().String()
	for url, problem := range map[string]string{
		"http://me:hush@" + host + "/hush/moved?token=hush": "The receiver answered 307, and redirects are not followed.",
		"http://me:hush@" + host + "/hush/echo?token=hush":  "The connection failed, or the answer was not HTTP.",
		"https://me:hush@" + host + "/hush?token=hush":      "The receiver does not speak TLS.",
	} {
		key := w.Key(w.Group(Policy(List(RPM(1, soft)), M{"alerts": M{"webhook_url": url}})))
		w.Passes(2, key, 0)
		Eventually(t, problem, func() bool { return w.Get(Deliveries).Text("items.0.last_error") == problem })
	}
	equal(t, "calls that were redirected", len(elsewhere.Calls()), 0)
	logged := log.String()
	if shown := w.Get(Deliveries).Raw + logged; strings.Contains(shown, "hush") || !strings.Contains(logged, host) {
		t.Errorf("want the host and no secret in:\n%s", shown)
	}
}
