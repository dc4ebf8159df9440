package analytics_test

import (
	"net/http"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestAnAdvisedQuotaHasRoomForAReservationThatGrew(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price(Model, "1000", "1000")
		limits := List(TPM(100_000), Limit("OUTPUT_TOKEN", "HOUR", 100_000), Limit("INPUT_TOKEN", "DAY", 100_000), Budget("DAY", "100"))
		grow := func(group string) string {
			reservation := w.Reserve(w.Key(group), 10, M{"lease_seconds": 1})
			w.Write(http.MethodPost, "/v1/renew", M{"reservation": reservation, "input_tokens": 2010, "max_output_tokens": 5000, "lease_seconds": 1})
			return reservation
		}
		prompt, late := w.Group(Policy(limits)), w.Group(Policy(limits))
		w.Settle(grow(prompt), 10).Is(http.StatusOK)
		expired := grow(late)
		w.Clock.Advance(2 * time.Second)
		Eventually(t, "the lease has ended", func() bool { return w.Number("SELECT count(*) FROM ledger WHERE status = 'expired'") == 1 })
		w.Settle(expired, 10).Is(http.StatusOK)
		w.Clock.Advance(26 * time.Hour)
		for _, group := range []string{prompt, late} {
			// A rate limit does not count a rise.
			w.Get(adviceOn+"group_id="+group).Has("items.0.recommended_min", 20, "items.1.recommended_min", 5001, "items.2.recommended_min", 2011,
				"items.3.recommended_min_usd", "7.010000001", "items.3.basis", "open_requests")
		}
	})
}
