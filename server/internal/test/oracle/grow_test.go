package oracle

import (
	"fmt"
	"slices"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// A rise is what one Renew added to a request's estimate.
type rise struct {
	at int64
	usage
	// afterRebuild says that a quota may have had the request in its base already. If another quota is
	// rebuilt later, the first may count the rise twice until the request ends.
	afterRebuild bool
}

// holds is a request's estimate with all of its rises.
func (r *request) holds() usage {
	sum := r.estimate
	for _, step := range r.rises {
		sum.input, sum.output, sum.cost = sum.input+step.input, sum.output+step.output, sum.cost+step.cost
	}
	return sum
}

// riseTo is what new totals would add, at the price of the admission. Fees for uses were reserved then.
func (r *request) riseTo(input, output int64) usage {
	held, p := r.holds(), r.price
	p.uses = nil
	after := p.charge(usage{input: max(input, held.input), output: max(output, held.output), cached: held.cached})
	grown := after.cost - p.charge(r.estimate).cost
	return usage{input: after.input - held.input, output: after.output - held.output, cost: max(0, grown-(held.cost-r.estimate.cost))}
}

// adds is what a rise takes of a rule. It is no new request.
func (r rule) adds(u usage) int64 { return r.takes(u) - r.takes(usage{}) }

// judgeRise checks what a Renew of an open reservation did to its estimate.
func (w *world) judgeRise(r *request, m *pb.RenewRequest, response *pb.RenewResponse) *failure {
	if m.InputTokens+m.MaxOutputTokens == 0 {
		if response.MaxOutputTokens != 0 || response.Denial != nil {
			return failf("wrong Renew", "no rise was asked for, and the reply is %s", messageText(response))
		}
		return nil
	}
	quotas := slices.DeleteFunc(w.rules(r.path), func(q rule) bool { return !q.hard() || !isQuota(q.limit) })
	held := r.holds().output
	want := w.grantable(r, m, quotas)
	if d := response.Denial; d != nil {
		if response.MaxOutputTokens != held {
			return failf("wrong Renew", "a denial leaves %d, and the reply is %s", held, messageText(response))
		}
		return w.judgeDeniedRise(quotas, r.holds(), r.riseTo(m.InputTokens, want.low), r.riseTo(m.InputTokens, want.high), d)
	}
	if !want.holds(response.MaxOutputTokens) {
		return failf("wrong rise", "want %v, after %d, got %s", want, held, messageText(response))
	}
	step := r.riseTo(m.InputTokens, response.MaxOutputTokens)
	if step == (usage{}) {
		w.seen.add("a rise to what was held")
		return nil
	}
	for _, q := range quotas {
		if used := w.used(q, w.now); q.adds(step) > q.room(used.low, false) {
			return failf("overshoot", "granted a rise that needs %d, with %v used of %v", q.adds(step), used, q)
		}
	}
	r.rises = append(slices.Clip(r.rises), rise{w.now, step, !r.steady})
	w.seen.add("a rise was granted")
	w.seen.addIf(response.MaxOutputTokens < m.MaxOutputTokens, "a rise was granted in part")
	return nil
}

// grantable is the output that a Renew must end with, or be denied for.
func (w *world) grantable(r *request, m *pb.RenewRequest, quotas []rule) bounds {
	held := r.holds().output
	asked := max(held, m.MaxOutputTokens)
	outputFor := func(end func(bounds) int64) int64 {
		more, fits := asked-held, true
		for _, q := range quotas {
			takes := func(more int64) int64 { return q.adds(r.riseTo(m.InputTokens, held+more)) }
			room := q.room(end(w.used(q, w.now)), false)
			if fits = fits && takes(asked-held) <= room; q.boundsOutput(r.price) {
				more = min(more, share(room, usefulOutput, asked-held, takes))
			}
		}
		if fits || !m.FitOutput || asked == held {
			return asked
		}
		return held + max(1, more)
	}
	return bounds{outputFor(func(b bounds) int64 { return b.high }), outputFor(func(b bounds) int64 { return b.low })}
}

// judgeDeniedRise wants a denial to name a budget or quota that may lack the room, with the right figures.
func (w *world) judgeDeniedRise(quotas []rule, own, least, most usage, d *pb.Denial) *failure {
	problem := "it names no budget or quota that lacks the room"
	for _, q := range quotas {
		used, needs := w.used(q, w.now), bounds{max(1, q.adds(least)), q.adds(most)}
		room := bounds{q.room(used.high, false), q.room(used.low, false)}
		if !w.goesBy(d, q) || needs.high <= room.low {
			continue
		}
		if q.locksDown() {
			if problem = w.checkLockdown(q, d); problem == "" {
				return nil
			}
			continue
		}
		var surely, possibly bool
		if q.adds(usage{output: 1, cost: 1}) > 0 {
			// No wait frees what the request itself holds.
			surely, possibly = w.held(q, bounds{needs.low, needs.high + q.takes(own)})
		}
		switch problem = checkHeld(d, surely, possibly); {
		case problem != "":
		case d.Status != 429 || d.Code != d.Counter+"_limit":
			problem = "the status or the code is wrong"
		case !room.holds(d.Remaining + nanos(d.RemainingUsd)):
			problem = fmt.Sprint("what remains is ", room)
		case !d.HeldByReservations && w.retryOf(d) != q.calendar().end(w.now):
			problem = "the wait is not until the period's end"
		default:
			w.seen.add("a rise was denied")
			return nil
		}
		problem += fmt.Sprintf(", with %v needed, and %v used (%v spent) of %v", needs, used, w.spent(q), q)
	}
	return failf("wrong denial of a rise", "%q: %s", d.Message, problem)
}

// growing is mostly an open reservation whose output some budget or quota counts.
func (d *drawer) growing() string {
	var names []string
	for _, r := range d.requests {
		if r.open(d.now) && slices.ContainsFunc(d.rules(r.path), func(q rule) bool { return q.boundsOutput(r.price) }) {
			names = append(names, r.name)
		}
	}
	if len(names) == 0 || d.chance(.25) {
		return d.reservation()
	}
	return pick(d, names)
}

// higher draws a new total of output. It is often just what some quota has room for, or one more.
func (d *drawer) higher(m *pb.RenewRequest) int64 {
	r := d.request(m.Reservation)
	held := r.holds().output
	more := pick(d, []int64{-1, 0, 1, 5, 20, 200}) * d.tokens()
	if d.chance(.3) {
		more = 20_000
		for _, q := range d.rules(r.path) {
			if q.boundsOutput(r.price) {
				more = within(q.room(d.used(q, d.now).low, false), more, func(more int64) int64 { return q.adds(r.riseTo(0, held+more)) })
			}
		}
		more += d.Int64N(2)
	}
	return max(0, held+more)
}
