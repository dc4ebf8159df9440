package simulate_test

import (
	"net/http"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestALateRequestFreesItsSlotWithItsLeaseAndItsRoomWithItsSettle(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		s := newSite(w, "late", team(""))
		late := s.Reserve(s.keys["a"], 10, M{"lease_seconds": 2})
		w.Clock.Advance(time.Second)
		during := s.now()
		s.use("b", 1)
		w.Clock.Advance(10 * time.Second)
		Eventually(t, "the lease has ended", func() bool { return w.Number("SELECT count(*) FROM ledger WHERE status = 'expired'") == 1 })
		after := s.now()
		s.use("b", 1)
		s.Settle(late, 1).Is(http.StatusOK)
		s.use("b", 1)
		s.simulate(team("concurrency: 1")).Has("requests", 4, "newly_denied", 1, "denials.0.last_time", during)
		s.simulate(team("concurrency: 2, tpd: 10")).Has("newly_denied", 2, "denials.0.last_time", after)
	})
}

func TestASettleThatBeatsTheReaperStillFreesItsSlotWithItsLease(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		file := team("concurrency: 1")
		s := newSite(w, "late", file)
		// The reaper comes four times a second, so it can hardly be first in every round.
		for range 3 {
			late := s.Reserve(s.keys["a"], 1, M{"lease_seconds": 1})
			w.Clock.Advance(2 * time.Second)
			s.use("b", 1)
			s.Settle(late, 5).Is(http.StatusOK)
			s.Settle(late, 5).Is(http.StatusOK, "duplicate", true)
			w.Clock.Advance(time.Second)
		}
		s.simulate(file).Has("requests", 6, "already_denied", 0, "newly_denied", 0)
		s.Get("/v1/rate-limits/recommendations").Has("items.#.peak", []int{1})
	})
}

func TestAdviceOnConcurrencyAlsoFreesALateRequestsSlotWithItsLease(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	s := newSite(w, "late", team("concurrency: 1"))
	late := s.Reserve(s.keys["a"], 1, M{"lease_seconds": 1})
	w.Clock.Advance(10 * time.Second)
	Eventually(t, "the lease has ended", func() bool { return w.Number("SELECT count(*) FROM ledger WHERE status = 'expired'") == 1 })
	s.use("b", 1)
	s.Settle(late, 1).Is(http.StatusOK)
	w.Clock.Advance(time.Second)
	s.Get("/v1/rate-limits/recommendations").Has("items.#.peak", []int{1})
}

func TestAnExcessThatReachedTheMeterASliceLaterDeniesNothingInAReplay(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		file := team("rps: 1")
		s := newSite(w, "slice", file)
		began := w.Clock.Now().Truncate(time.Second).Add(time.Second)
		w.Clock.Advance(began.Sub(w.Clock.Now()))
		first := s.Reserve(s.keys["a"], 1)
		w.Clock.Advance(20 * time.Millisecond)
		s.Settle(first, 5).Is(http.StatusOK)
		// The ledger has the time before its commit, and the meter is told after that.
		w.Number("UPDATE ledger SET ended_ms = ended_ms - 10 RETURNING ended_ms")
		w.Clock.Advance(980 * time.Millisecond)
		s.use("a", 1)
		s.simulate(file).Has("requests", 2, "already_denied", 0, "newly_denied", 0)
	})
}
