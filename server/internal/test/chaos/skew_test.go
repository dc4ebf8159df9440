package chaos

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// A process cannot be given a clock of its own, so these replicas run in the test's.
func TestReplicasWithSkewedClocksDecideAlike(t *testing.T) {
	t.Parallel()
	const skew = 40 * 24 * time.Hour
	var offset atomic.Int64
	offset.Store(int64(skew))
	w := Shared(t, RealTime)
	config := w.Config
	config.MachineClock = func() time.Time { return time.Now().Add(time.Duration(offset.Load())) }
	started, err := server.Start(context.Background(), config)
	must(t, err)
	t.Cleanup(func() { must(t, started.Stop(context.Background())) })
	skewed := Remote(t, started.URL)
	t.Cleanup(skewed.HTTP().CloseIdleConnections)

	// The clock begins ahead, and then falls behind twice, as that of a suspended machine does.
	for _, next := range []time.Duration{-skew, -2 * skew} {
		group := skewed.Group(dailyTokens(100))
		key := skewed.Key(group, M{"expires_at": time.Now().Add(time.Hour).Format(time.RFC3339)})
		w.Get("/v1/workspace")
		w.Settle(skewed.Reserve(key, 90), 60).Is(ok)
		offset.Store(int64(next))
		granted := skewed.Admit(key, 40).Is(ok)
		if lease := time.Until(granted.Get("expires_at").Time()); lease < time.Minute || lease > 5*time.Minute+time.Second {
			t.Errorf("a lease of 5 minutes ends in %s", lease)
		}
		skewed.Settle(granted.Text("reservation"), 40).Is(ok)
		wait := w.Admit(key, 1).Is(limited).Get("error.retry_after_seconds").Int()
		if other := skewed.Admit(key, 1).Is(limited).Get("error.retry_after_seconds").Int(); other > wait || other < wait-120 {
			t.Errorf("the day ends in %d s on one replica, and in %d s on the other", wait, other)
		}
	}
	if off := w.Number("SELECT count(*) FROM ledger WHERE abs(ended_ms - $1) > 600000 OR abs(admitted_us / 1000 - $1) > 600000", time.Now().UnixMilli()); off > 0 {
		t.Errorf("%d rows of the ledger have the skewed time", off)
	}
}
