package analytics_test

import (
	"flag"
	"fmt"
	"slices"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/money"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

var seeds = flag.Uint64("seeds", 2, "how many worlds of generated traffic the advice is tried on")

func amountIn(r request, kind string) int64 {
	amounts := map[string]int64{"TOKEN": r.Tokens.Total(), "INPUT_TOKEN": r.Tokens.Input, "OUTPUT_TOKEN": r.Tokens.Output, "COST": r.Cost}
	if amount, counted := amounts[kind]; counted {
		return amount
	}
	return 1
}

// figure reads a count, or a budget's amount in nano-dollars.
func figure(item gjson.Result, name string) int64 {
	if usd := item.Get(name + "_usd"); usd.Exists() {
		nanos, _ := money.Parse(usd.String(), money.Max)
		return nanos
	}
	return item.Get(name).Int()
}

// charge is what a request reserved and used of one kind of limit, and when.
type charge struct{ admitted, ended, reserved, used int64 }

func chargeOf(r request, kind string) charge {
	asked := r
	asked.Tokens, asked.Cost = r.Reserved()
	return charge{r.Admitted, r.Ended * 1000, amountIn(asked, kind), amountIn(r, kind)}
}

// at is what the request takes at a later time, of a window of some span or else of its own period.
func (c charge) at(now int64, kind string, span int64) int64 {
	settled := c.ended <= now
	// Usage leaves a window up to a sixtieth late.
	inWindow := func(at int64) bool { return span == 0 || now-at < span+span/60 }
	switch {
	case kind == "CONCURRENT_REQUEST" && settled:
		return 0
	case inWindow(c.admitted) && !settled:
		return c.reserved
	case inWindow(c.admitted):
		return c.used
	case settled && inWindow(c.ended):
		return max(0, c.used-c.reserved)
	}
	return 0
}

// measure returns the peak of one counter by the clock, and the least size that has room for all of its requests. That
// size is for a sliding window, which is stricter than a fixed one.
func (o *world) measure(requests []request, kind, unit string) (peak, needed int64) {
	span := map[string]int64{"SECOND": ledger.Second, "MINUTE": ledger.Minute}[unit]
	byPeriod, charges := map[string]int64{}, []charge{}
	for _, r := range requests {
		if kind != "CONCURRENT_REQUEST" {
			period := o.period(unit, r.Admitted)
			if byPeriod[period] == 0 && span == 0 {
				charges = nil
			}
			byPeriod[period] += amountIn(r, kind)
			peak = max(peak, byPeriod[period])
		}
		var held int64
		charges = slices.DeleteFunc(append(charges, chargeOf(r, kind)), func(c charge) bool {
			takes := c.at(r.Admitted, kind, span)
			held += takes
			return takes == 0 && c.ended < r.Admitted
		})
		if needed = max(needed, held); kind == "CONCURRENT_REQUEST" {
			peak = needed
		}
	}
	return peak, needed
}

// judge checks the advice for a top's limits, and reports whether it is final.
func (o *world) judge(top string) (final bool) {
	items := o.Get("/v1/rate-limits/recommendations?start_time=2026-03-01T00:00:00Z&group_id=" + o.ids[top]).Get("items").Array()
	if len(items) != 17 {
		o.T.Fatalf("%s has %d limits", top, len(items))
	}
	for _, item := range items {
		kind, unit := item.Get("type").String(), item.Get("unit").String()
		var peak, needed, lastWeek int64
		for _, requests := range o.counters(top, item.Get("layer").String(), item.Get("model").String(), item.Get("tier").String()) {
			itsPeak, itsNeed := o.measure(requests, kind, unit)
			var itsWeek int64
			for _, r := range requests {
				if r.Admitted >= o.Clock.Now().UnixMicro()-7*ledger.Day {
					itsWeek += amountIn(r, kind)
				}
			}
			peak, needed, lastWeek = max(peak, itsPeak), max(needed, itsNeed), max(lastWeek, itsWeek)
		}
		least, basis := figure(item, "recommended_min"), item.Get("basis").String()
		wrong := func(what string, want int64) { o.T.Errorf("%s: %s %d: %s", top, what, want, item.Raw) }
		if least < needed || needed == 0 {
			wrong("the traffic needs", needed)
		}
		if got := figure(item, "peak"); got > peak || got < peak && item.Get("peak_exact").Bool() {
			wrong("the peak is", peak)
		}
		if whole := map[string]int64{"DAY": lastWeek / 7, "WEEK": lastWeek, "MONTH": lastWeek * 31 / 7}[unit]; whole > 0 {
			if got := figure(item, "projected"); got < whole*3/4 || got > max(peak, whole*2) || least < 2*got {
				wrong("a whole period has about", whole)
			}
		}
		usual := 2 * max(figure(item, "peak"), figure(item, "projected"))
		if basis == "open_requests" && (least <= usual || least > usual+3*needed) || basis != "open_requests" && basis != "upper_bound" && least != usual {
			wrong(fmt.Sprint("the traffic needs ", needed, ", and twice its usage is"), usual)
		}
	}
	return !slices.ContainsFunc(items, func(item gjson.Result) bool { return item.Get("basis").String() == "upper_bound" })
}

func TestTheObservedTrafficWouldNeverHitAnAdvisedLimit(t *testing.T) {
	t.Parallel()
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			o := newWorld([]func(testing.TB, ...Option) *Weir{Embedded, Shared}[seed%2](t), seed)
			// One top is sized as in a ledger that is too large to search at once.
			tops := []string{"plan", "org"}
			if seed%4 == 1 || seed%4 == 2 {
				slices.Reverse(tops)
			}
			if !o.judge(tops[0]) {
				t.Error("a small ledger was not searched to its end")
			}
			o.Servers[0].API.Analytics.SetPatience(0, 0)
			Eventually(t, "the search has ended", func() bool { return o.judge(tops[1]) || t.Failed() })
		})
	}
}
