package chaos

import (
	"maps"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// billed runs a test in each mode, on a site whose billing events go to a receiver.
func billed(t *testing.T, test func(t *testing.T, s *site, receiver *Receiver, key string)) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T, ...string) *site{"embedded": embedded, "shared": shared} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			receiver := NewReceiver(t)
			s := start(t, "--webhook-allow", "127.0.0.1/32")
			s.replicas[0].api.Write(http.MethodPatch, "/v1/workspace", M{"billing_webhook_url": receiver.URL})
			// A replica that knows the key has the earlier write too.
			_, key := s.key()
			test(t, s, receiver, key)
		})
	}
}

func (s *site) count(query string) (n int) {
	s.t.Helper()
	must(s.t, s.db.QueryRow(query).Scan(&n))
	return n
}

// wantEventsOfLedger waits until nothing is left to send, and compares what a receiver has accepted
// with the settled rows.
func (s *site) wantEventsOfLedger(receiver *Receiver, alive *replica) {
	s.t.Helper()
	Eventually(s.t, "every webhook is delivered", func() bool {
		return s.count("SELECT (SELECT count(*) FROM billing_outbox) + (SELECT count(*) FROM webhook_deliveries WHERE due_ms IS NOT NULL)") == 0
	})
	var listed []string
	for page := (Reply{}); page.Status == 0 || page.Get("pagination.has_more").Bool(); {
		page = alive.until(http.StatusOK, "/v1/gateway/events?limit=1000&cursor="+page.Text("pagination.cursor"), nil)
		for _, key := range page.Get("items.#.idempotency_key").Array() {
			listed = append(listed, key.String())
		}
	}
	slices.Sort(listed)
	received, settled := slices.Sorted(maps.Keys(receiver.Events())), s.count("SELECT count(*) FROM ledger WHERE status = 'settled'")
	if settled == 0 || len(received) != settled || !slices.Equal(received, listed) {
		s.t.Errorf("%d distinct events were received, and the ledger has %d settled rows and lists %d; want the same ones", len(received), settled, len(listed))
	}
}

func TestBillingEventsEqualTheLedgerAfterAKillInMidDelivery(t *testing.T) {
	billed(t, func(t *testing.T, s *site, receiver *Receiver, key string) {
		victim, survivor := s.replicas[0], s.replicas[len(s.replicas)-1]
		var calls atomic.Int64
		failHalf := func(*http.Request) int { return []int{200, 500}[calls.Add(1)%2] }
		receiver.AnswerWith(failHalf)
		if survivor != victim {
			// The calls that hang must be the victim's.
			survivor.Stop()
		}

		// Callers go on until the kill cuts them off, some of them inside a commit.
		cutOff := make(chan struct{}, 4)
		for range cap(cutOff) {
			go func() {
				defer func() { cutOff <- struct{}{} }()
				for i := range 1000 {
					admitted, err := victim.api.Try(t.Context(), http.MethodPost, "/v1/admit", AdmitBody(key, 1, M{"lease_seconds": 1}))
					if err == nil && i%10 != 9 {
						_, err = victim.api.Try(t.Context(), http.MethodPost, "/v1/settle", settleBody(admitted.Text("reservation"), 1))
					}
					if err != nil {
						return
					}
				}
			}()
		}
		receiver.Await(2)
		receiver.Hang()
		victim.until(http.StatusOK, "/v1/settle", settleBody(victim.reserve(key, 1, "before"), 1))
		Eventually(t, "a delivery is in flight", func() bool {
			return receiver.Holding() > 0 && s.count("SELECT count(*) FROM webhook_deliveries WHERE claim <> 0") > 0
		})
		victim.Kill()
		for range cap(cutOff) {
			<-cutOff
		}

		receiver.AnswerWith(failHalf)
		survivor.Restart()
		survivor.until(http.StatusOK, "/v1/settle", settleBody(survivor.reserve(key, 1, "after"), 1))
		s.wantEventsOfLedger(receiver, survivor)
	})
}

func TestNoRequestIsSettledWithoutItsBillingEvent(t *testing.T) {
	billed(t, func(t *testing.T, s *site, receiver *Receiver, key string) {
		r := s.replicas[0]
		settle := settleBody(r.reserve(key, 1, "only"), 1)
		_, err := s.db.Exec("ALTER TABLE billing_outbox RENAME TO hidden")
		must(t, err)
		r.api.Do(http.MethodPost, "/v1/settle", settle).Is(http.StatusServiceUnavailable)
		if rows := s.count("SELECT count(*) FROM ledger WHERE status = 'settled'"); rows != 0 {
			t.Errorf("%d rows were settled while the outbox could not be written", rows)
		}
		_, err = s.db.Exec("ALTER TABLE hidden RENAME TO billing_outbox")
		must(t, err)
		r.until(http.StatusOK, "/v1/settle", settle).Has("duplicate", false)
		s.wantEventsOfLedger(receiver, r)
	})
}
