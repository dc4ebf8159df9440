package blackbox

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

var queues = M{"on_exceed": "QUEUE"}

func waiting(w *Weir) (count int64) {
	for _, s := range w.Servers {
		count += s.API.Admission.Waiting()
	}
	return count
}

// waitInQueue sends an Admit, and returns once a queue holds it.
func waitInQueue(w *Weir, c *Client, key string, tokens int64, fields ...M) <-chan Reply {
	w.T.Helper()
	before, reply := waiting(w), make(chan Reply, 1)
	go func() { reply <- c.Admit(key, tokens, fields...) }()
	Eventually(w.T, "the call is queued", func() bool { return waiting(w) > before })
	return reply
}

func TestEachKeyHandlesTheSameFullLimitItsOwnWay(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(M{"models": List(M{"slug": Model, "rate_limits": List(RPM(1))}, M{"slug": "small"})})
		web, batch := w.Key(group), w.Key(group, M{"policy": queues})
		premium := w.Key(group, M{"policy": M{"on_exceed": "FALLBACK", "fallback_chain": []string{Model, "small"}}})
		w.Reserve(web, 0)
		held := waitInQueue(w, w.Client, batch, 0)
		w.Admit(web, 0).Is(429)
		w.Admit(premium, 0).Is(200, "model", "small")
		w.Clock.Advance(time.Minute)
		equal(t, "the reply says that it waited", (<-held).Is(200, "model", Model).Get("waited_ms").Int() > 0, true)
		Eventually(t, "each way is among the events", func() bool {
			kinds := w.B.Get("/v1/rate-limits/events").Text("items.#.kind")
			return strings.Contains(kinds, "denial") && strings.Contains(kinds, "wait") && strings.Contains(kinds, "fallback")
		})
	})
}

func TestWaitersAreServedInOrderWhenAnyReplicaFreesRoom(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(Policy(List(Slots(1)), queues)))
		reservation := w.Reserve(key, 0)
		var line []<-chan Reply
		for range 5 {
			line = append(line, waitInQueue(w, w.Client, key, 0))
		}
		for _, next := range line {
			w.B.Settle(reservation, 0).Is(200)
			reservation = (<-next).Is(200).Text("reservation")
		}
	})
}

func TestNewcomersDoNotOvertakeAWaiter(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(OnModel(TPM(100)))
		rejects, key := w.Key(group), w.Key(group, M{"policy": queues})
		id := M{"request_id": "first"}
		first := w.Reserve(key, 60, id)
		large := waitInQueue(w, w.Client, key, 90)
		w.Admit(rejects, 1).Is(429, code, "tpm_limit")
		w.Admit(key, 60, id).Is(200, "reservation", first)
		small := waitInQueue(w, w.Client, key, 1)
		w.B.Settle(first, 5).Is(200)
		(<-large).Is(200, left, 5)
		(<-small).Is(200, left, 4)
	})
}

func TestAWaitIsBounded(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(Policy(List(RPM(1)), queues, M{"max_wait_seconds": 20})))
		w.Reserve(key, 0)
		for _, asked := range []M{{}, {"max_wait_seconds": 600}} {
			rpc(w.Client, "AdmissionService/Admit", AdmitBody(key, 0, asked)).Is(200, "denial.retryAfterMs", "60000", "waitedMs", "0")
		}
		// The second waiter could not be served within its time even if the first is.
		w.Clock.Advance(50 * time.Second)
		first := waitInQueue(w, w.Client, key, 0)
		w.Admit(key, 0).Is(429, retry, 70)
		w.Clock.Advance(10 * time.Second)
		(<-first).Is(200)

		key = w.Key(w.Group(Policy(List(Slots(1)), queues)))
		w.Reserve(key, 0)
		timedOut := rpc(w.Client, "AdmissionService/Admit", AdmitBody(key, 0, M{"max_wait_seconds": 0.2})).Is(200, "denial.code", "concurrency_limit")
		equal(t, "it waited its time", timedOut.Get("waitedMs").Int() >= 200, true)
	})
}

func TestACallerThatHangsUpTakesNothing(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(Policy(List(Slots(1), RPM(10)), queues)))
		reservation := w.Reserve(key, 0)
		ctx, hangUp := context.WithCancel(t.Context())
		go func() { _, _ = w.Try(ctx, "POST", "/v1/admit", AdmitBody(key, 0)) }()
		Eventually(t, "the call is queued", func() bool { return waiting(w) == 1 })
		hangUp()
		Eventually(t, "the queue is empty", func() bool { return waiting(w) == 0 })
		w.Settle(reservation, 0).Is(200)
		w.Admit(key, 0).Is(200, "requests.remaining", 8)
	})
}

func TestAWaiterWakesAtItsRetryTime(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := w.Key(w.Group(Policy(List(Limit("REQUEST", "SECOND", 20, M{"algorithm": "LEAKY_BUCKET"})), queues)))
		start := time.Now()
		replies := together(10, func(i int) Reply { return w.On(i).Admit(key, 0) })
		equal(t, "passes", withStatus(200, replies), 10)
		equal(t, fmt.Sprint("they were spread out, in ", time.Since(start)), time.Since(start) >= 449*time.Millisecond, true)
	}, RealTime)
}
