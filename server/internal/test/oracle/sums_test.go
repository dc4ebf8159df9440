package oracle

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A request is one that was admitted.
type request struct {
	path
	// name is its reservation's, and id is its request_id.
	name, id               string
	at, expires, settledAt int64
	price                  price
	estimate, actual       usage
	// paced is the most of the estimate's output that rate limits have reserved.
	paced int64
	// granted is its fitted cap, if that has been reserved.
	granted *int64
	rises   []rise
	// steady says that nothing since its admission can have had a quota rebuilt.
	steady bool
	// tracks has the rate and concurrency counters that have had a limit on its path since it came.
	tracks map[counter]track

	// chargeLost and excessLost say that the rate windows have lost its estimate, and what its Settle
	// added. forgotten says that Redis lost it before it was known to be in the ledger.
	chargeLost, excessLost, forgotten bool
	// reaped says that the ledger has been seen to hold it as expired.
	reaped bool
}

func (r *request) settled() bool { return r.settledAt != 0 }

func (r *request) open(at int64) bool { return !r.settled() && !r.forgotten && at < r.expires }

// A track is what a counter's limits have been since a request was admitted.
type track struct {
	// unbroken says that it has had one all along, so that it must hold the request.
	unbroken bool
	// slowest and fastest are the least and the greatest threshold.
	slowest, fastest int64
	// shape describes the limits, and is empty once they have changed.
	shape string
}

// follow brings the tracks up to date with the rules on the request's path.
func (r *request) follow(rules []rule, admitted bool) {
	next := map[counter]track{}
	for _, rule := range rules {
		if !isQuota(rule.limit) {
			t := next[rule.counter]
			next[rule.counter] = track{admitted, min(cmp.Or(t.slowest, never), cmp.Or(rule.rate(false), never)), max(t.fastest, rule.rate(true)), t.shape + rule.shape()}
		}
	}
	for c, old := range r.tracks {
		t, limited := next[c]
		if t.shape != old.shape {
			t.shape = ""
		}
		next[c] = track{old.unbroken && limited, min(cmp.Or(t.slowest, never), old.slowest), max(t.fastest, old.fastest), t.shape}
	}
	r.tracks = next
}

func (r rule) shape() string {
	return r.algorithm().name + strconv.FormatInt(threshold(r.limit), 10) + strconv.FormatBool(r.limit.Soft) + r.owner.id + r.source
}

// bounds is a figure of which the manual says only that it lies between two others.
type bounds struct{ low, high int64 }

func (b bounds) holds(n int64) bool { return b.low <= n && n <= b.high }

func (b bounds) String() string {
	if b.low == b.high {
		return fmt.Sprint(b.low)
	}
	return fmt.Sprintf("%d to %d", b.low, b.high)
}

func (b *bounds) add(n int64, surely, possibly bool) {
	if surely {
		b.low += n
	}
	if possibly {
		b.high += n
	}
}

// requestsOf lists the requests that belong to a counter.
func (w *world) requestsOf(c counter) (found []*request) {
	for i := range w.requests {
		r := &w.requests[i]
		within := c.kind == "key" && r.key == c.scope || c.kind == "user" && r.user == c.scope || c.kind == "model" && r.model == c.scope ||
			c.kind == "group" && slices.Contains(strings.Fields(r.groups), c.scope)
		if within && c.counts(r.model) && cmp.Or(c.endUser, r.endUser) == r.endUser && cmp.Or(c.ip, r.ip) == r.ip &&
			cmp.Or(c.keysOf, r.group) == r.group {
			found = append(found, r)
		}
	}
	return found
}

// used is how much counts against a rule at a time from now on, if nothing else happens.
func (w *world) used(rule rule, at int64) (sum bounds) {
	switch {
	case isQuota(rule.limit):
		sum, _ = w.periodSum(rule, at)
	case rule.measure == concurrent:
		for _, r := range w.requestsOf(rule.counter) {
			sum.add(1, r.open(at) && r.tracks[rule.counter].unbroken, r.open(at))
		}
	case rule.algorithm().bucket:
		sum = bucketLevel(w.charges(rule), rule, at)
	default:
		span := units[rule.unit].span
		for _, c := range w.charges(rule) {
			surely, possibly := at < c.at+span, at < c.at+span+lateness(span)
			if rule.algorithm().fixed {
				surely = c.at/span == at/span
				possibly = surely
			}
			sum.add(c.low, surely, false)
			sum.add(c.high, false, possibly)
		}
	}
	return sum
}

// lateness is how long after its time usage may leave a window.
func lateness(span int64) int64 { return ceilDiv(span, 60) }

// periodSum is exact, but for reservations that were lost with Redis and are not yet settled. The
// ledger may or may not have their estimates.
func (w *world) periodSum(rule rule, at int64) (sum bounds, reserved int64) {
	calendar, of := rule.calendar(), measures[rule.measure].of
	current := calendar.period(at)
	for _, r := range w.requestsOf(rule.counter) {
		switch {
		case calendar.period(r.at) != current:
			sum.add(r.risenIn(rule, current), r.open(at) && r.steady, true)
		case r.settled():
			sum.add(of(r.actual), true, true)
		default:
			if sum.add(of(r.holds()), !r.forgotten, true); r.open(at) {
				reserved += of(r.holds())
			}
			for _, step := range r.rises {
				sum.add(rule.adds(step.usage), false, step.afterRebuild && !r.forgotten)
			}
		}
	}
	return sum, reserved
}

// risenIn is what a request's rises hold of a period after that of its admission, until it ends. The
// meter learns of an expiry after the ledger does, so a row that has been reaped may still hold them.
func (r *request) risenIn(rule rule, later date) (sum int64) {
	for _, step := range r.rises {
		if !r.settled() && rule.calendar().period(step.at) == later {
			sum += rule.adds(step.usage)
		}
	}
	return sum
}

// periodOpen is how much of a quota open reservations hold. A rebuild may have them count as spent, and
// the end of a lease is noticed a little late.
func (w *world) periodOpen(rule rule) (sum bounds) {
	calendar := rule.calendar()
	current := calendar.period(w.now)
	for _, r := range w.requestsOf(rule.counter) {
		amount := r.risenIn(rule, current)
		if calendar.period(r.at) == current {
			amount = rule.takes(r.holds())
		}
		sum.add(amount, r.open(w.now) && r.steady, !r.settled() && !r.forgotten && !r.reaped)
	}
	return sum
}

// A charge is an estimate less its refund, or an excess, in a rate window.
type charge struct {
	at int64
	bounds
	// gross is the most that it was before any refund.
	gross int64
	track
}

func (w *world) charges(rule rule) (charges []charge) {
	of := measures[rule.measure].of
	for _, r := range w.requestsOf(rule.counter) {
		paced := r.estimate
		paced.output = min(paced.output, r.paced)
		t, estimate := r.tracks[rule.counter], of(paced)
		actual := estimate
		if r.settled() {
			actual = of(r.actual)
		}
		kept, excess := min(estimate, actual), max(0, actual-estimate)
		switch {
		case r.chargeLost:
		case t.unbroken:
			charges = append(charges, charge{r.at, bounds{kept, kept}, estimate, t})
		default:
			charges = append(charges, charge{r.at, bounds{0, estimate}, estimate, t})
		}
		if excess > 0 && !r.excessLost {
			c := charge{at: r.settledAt, gross: excess, track: t}
			c.add(excess, t.unbroken && !r.chargeLost, true)
			charges = append(charges, c)
		}
	}
	slices.SortStableFunc(charges, func(a, b charge) int { return cmp.Compare(a.at, b.at) })
	return charges
}

// bucketLevel is the most by which the charges since any one of them exceed what has drained since.
// The lower bound takes every refund and the fastest rate, and the upper one neither. A bucket whose
// limits have changed may have been made anew from the window's log.
func bucketLevel(charges []charge, rule rule, at int64) bounds {
	span, steady := units[rule.unit].span, true
	slowest, fastest := rule.rate(false), rule.rate(true)
	var since, level bounds
	for _, c := range slices.Backward(charges) {
		slowest, fastest = min(slowest, cmp.Or(c.slowest, never)), max(fastest, c.fastest)
		steady = steady && c.unbroken && c.shape == rule.shape() && len(rule.owner.policy.GetSchedule()) == 0 && rule.source != "brake"
		since.low, since.high = since.low+c.low*span, since.high+c.gross*span
		if steady || at < c.at+span {
			level.low = max(level.low, since.low-fastest*(at-c.at))
		}
		level.high = max(level.high, since.high-slowest*max(0, at-c.at-lateness(span)))
	}
	return bounds{ceilDiv(level.low, span), ceilDiv(level.high, span)}
}

// room is how much a rule has left when some amount is used.
func (r rule) room(used int64, bursting bool) int64 {
	if isRate(r.limit) && r.algorithm().smooths && used > 0 {
		return 0
	}
	return max(0, r.capacity(bursting)-used)
}

// applies reports whether a rule is in force. A brake's limit waits for one of its budgets.
func (w *world) applies(r rule) (surely, possibly bool) {
	if r.source != "brake" {
		return !r.dormant, !r.dormant
	}
	for _, budget := range r.budgets {
		granted, resets := w.grantedOn(budget)
		spent, level := w.used(budget, w.now), 100*resets+(threshold(budget.limit)+granted-resets)*int64(r.owner.policy.Brake.AtPercent)
		surely, possibly = surely || spent.low*100 >= level, possibly || spent.high*100 >= level
	}
	return surely, possibly
}
