package analytics

import (
	"context"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/money"
)

const (
	week = 7 * ledger.Day
	// horizon is how far ahead the end of a total is looked for.
	horizon = 3653 * ledger.Day
)

// rhythms gives, by a quota's unit, its longest period, the time over which its pace is taken, and the least
// history from which it is sized.
var rhythms = map[weirv1.LimitUnit]struct{ longest, recent, least int64 }{
	weirv1.LimitUnit_LIMIT_UNIT_HOUR:  {ledger.Hour, ledger.Hour, ledger.Hour},
	weirv1.LimitUnit_LIMIT_UNIT_DAY:   {ledger.Day, ledger.Day, ledger.Day},
	weirv1.LimitUnit_LIMIT_UNIT_WEEK:  {week, week, ledger.Day},
	weirv1.LimitUnit_LIMIT_UNIT_MONTH: {31 * ledger.Day, week, ledger.Day},
	weirv1.LimitUnit_LIMIT_UNIT_TOTAL: {recent: week},
}

// began returns from if some usage is older than that, and otherwise the hour of its first request, or until.
// Time before a customer came must not lower their pace, but a quiet weekend must.
func (st *study) began(d *demand, from, until int64) int64 {
	days := st.series(d, ledger.Floor(max(0, from-week), ledger.Day), until, ledger.Day)
	switch {
	case len(days) == 0:
		return until
	case days[0].Start+ledger.Day <= from:
		return from
	}
	if hours := st.series(d, days[0].Start, min(days[0].Start+ledger.Day, until), ledger.Hour); len(hours) > 0 {
		return max(from, hours[0].Start)
	}
	return until
}

// project returns what the busiest of a quota's counters would hold in a whole period, at the pace of the
// range's last week. It reports false if the traffic is too young for that.
func (st *study) project(a *Advice) (projected int64, known bool) {
	d, rhythm, until := a.demand, rhythms[a.Rule.Unit], min(st.Until, st.now)
	from := max(st.From, ledger.Floor(max(0, until-week), ledger.Day))
	if from >= until {
		return 0, false
	}
	began := from
	if st.atMost(d, from).Requests == 0 || d.step > ledger.Hour {
		began = st.began(d, from, st.Until)
	}
	if began == st.Until && a.Peak > 0 {
		// All of its traffic is older.
		return a.Peak, true
	}
	if until-began < rhythm.least || a.Peak == 0 && a.Requests == 0 {
		return 0, false
	}
	// The hours of a day differ too much for their mean to say more than the peak.
	if isHourly(a.Reading) {
		return a.Peak, true
	}
	sums := st.counters(d, from, st.Until)
	if d.eachSubject == ledger.Together && d.split() != ledger.Together {
		// An heir or a model may be newer than the others.
		sums = st.sums(d, from, st.Until, ledger.Day)
	}
	for _, sum := range sums {
		since := max(until-max(began, sum.Start), rhythm.least)
		projected = max(projected, roundFor(a.Reading, float64(a.Amount(sum))*float64(rhythm.longest)/float64(since)))
	}
	return max(projected, a.Peak), true
}

// roundFor rounds a projection, and that of a budget to the cent, if it has ten.
func roundFor(limit admission.Reading, amount float64) int64 {
	const cent = money.Dollar / 100
	if limit.Rule.IsBudget() && amount >= float64(10*cent) {
		return min(whole(amount/float64(cent)), ceiling/cent) * cent
	}
	return whole(amount)
}

// Outlook is where a quota or budget is heading.
type Outlook struct {
	// Projected is its usage at the end of the period, if nothing were denied. A total has none.
	Projected int64
	// RunsOut is in the limit's time zone. It is zero if the limit lasts.
	RunsOut time.Time
}

// Outlooks projects some limits of groups, keys and users at their recent pace: that of the last week, or of the
// last day or hour for a limit that is so short, or that of its period if the period is younger and busier. Only a
// quota or a budget gets one.
func (s *Service) Outlooks(ctx context.Context, w *catalog.Workspace, limits []admission.Reading) ([]Outlook, error) {
	st, outlooks := s.study(ctx, Query{}), make([]Outlook, len(limits))
	for _, limit := range limits {
		if limit.Rule.IsCalendar() {
			st.expect(w, usageOf(w.ID, w.Top, limit))
		}
	}
	for i, limit := range limits {
		if limit.Rule.IsCalendar() {
			outlooks[i] = st.outlook(usageOf(w.ID, w.Top, limit), limit)
		}
	}
	return outlooks, st.err
}

func (st *study) outlook(usage ledger.Query, limit admission.Reading) (o Outlook) {
	now := limit.At * 1000
	// Admissions are a few microseconds ahead of the meter's clock.
	until := ledger.Ceil(now+1, ledger.Minute)
	from := ledger.Floor(max(0, now-rhythms[limit.Rule.Unit].recent), ledger.Hour)
	began := st.began(&demand{usage: usage}, from, until)
	var recent int64
	for _, t := range st.totals(usage, from, until, 0) {
		recent = limit.Amount(t)
	}
	pace := float64(recent) / float64(max(now-began, ledger.Hour))
	if start := limit.Counter.Start * 1000; start > began {
		pace = max(pace, float64(limit.Used)/float64(max(now-start, min(ledger.Hour, (limit.Counter.End*1000-start)/4))))
	}
	left := min(limit.Counter.End*1000-now, horizon)
	if !limit.Rule.IsTotal() {
		o.Projected = max(limit.Used, roundFor(limit, float64(limit.Used)+pace*float64(left)))
	}
	if room := float64(limit.Capacity - limit.Used); room <= 0 {
		o.RunsOut = time.UnixMicro(now).In(limit.Rule.Zone())
	} else if room < pace*float64(left) {
		o.RunsOut = time.UnixMicro(now + whole(room/pace)).Truncate(time.Second).In(limit.Rule.Zone())
	}
	return o
}
