package analytics

import (
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/admission"
	"github.com/weir-limits/weir/server/internal/ledger"
)

// A range can have thousands of hours, so an hourly quota is not read one period at a time as the others are.

// followedHours is the longest range in which utilization follows an hourly quota through each hour.
const followedHours = 72 * ledger.Hour

func isHourly(limit admission.Reading) bool {
	return limit.Rule.Unit == weirv1.LimitUnit_LIMIT_UNIT_HOUR
}

// hourlyPeak is peak for an hourly quota, whose hours need not begin with those of UTC.
func (st *study) hourlyPeak(limit admission.Reading) (peak int64, exact bool) {
	type cell struct {
		start   int64
		subject string
	}
	hourOf := func(at int64) (start, end int64) {
		from, until := limit.Rule.PeriodAt(time.UnixMicro(at))
		return from.UnixMicro(), until.UnixMicro()
	}
	look := func(from, until int64) {
		from, _ = hourOf(from)
		_, until = hourOf(until - 1)
		sums := map[cell]ledger.Total{}
		for _, t := range st.totals(st.usage(limit), from, min(until, st.Until), 15*ledger.Minute) {
			start, _ := hourOf(t.Start)
			at := cell{start, t.Value}
			t.Add(sums[at])
			sums[at], peak = t, max(peak, limit.Amount(t))
		}
	}
	if st.thorough {
		look(st.From, st.Until)
		return peak, true
	}
	buckets, passedOver := st.busiest(limit, ledger.Hour)
	for _, t := range buckets {
		look(t.Start, t.Start+ledger.Hour)
	}
	// An hour that was not looked at lies within two that were passed over.
	return peak, passedOver <= peak/2
}
