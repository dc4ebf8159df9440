package oracle

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// goesBy reports whether a rule goes by the name and the size that a denial gives.
func (w *world) goesBy(d *pb.Denial, r rule) bool {
	layer, scopeID := w.where(r)
	size := d.GetLimit() + nanos(d.GetLimitUsd())
	return r.hard() && layer == d.GetLayer() && scopeID == d.GetScopeId() && counterName(r.limit) == d.GetCounter() &&
		(size == r.capacity(false) || size == r.capacity(true))
}

// judgeDenial wants a denial to name a limit that may be full, with the right figures.
func (w *world) judgeDenial(m *pb.AdmitRequest, a attempt, d *pb.Denial, alone bool) (f *failure) {
	_, full := w.blockers(a)
	// Several rules can go by one name, and it is enough that one explains the denial.
	for _, r := range full {
		if !w.goesBy(d, r) {
			continue
		}
		if model := w.firstFit(m, a.fallbacks()); a.action(r) == fallback && model != "" {
			f = failf("wrong denial", "the fallback %s has room, and the reply is %q", model, d.Message)
			continue
		}
		if problem := w.checkFigures(a, r, d, alone); problem != "" {
			f = failf("wrong explanation", "%q (retry in %d ms): %s, with %v used of %v", d.Message, d.GetRetryAfterMs(), problem, w.used(r, w.now), r)
			continue
		}
		w.noteDenial(a, r, d)
		return nil
	}
	if f != nil {
		return f
	}
	var sums []string
	for _, r := range slices.DeleteFunc(slices.Clone(a.rules), func(r rule) bool { return !w.goesBy(d, r) }) {
		sums = append(sums, fmt.Sprintf("it needs %v, with %v used of %v", a.needs(r), w.used(r, w.now), r))
	}
	return failf("wrong denial", "%q names no limit that is full; %s", d.GetMessage(), strings.Join(sums, "; "))
}

// checkFigures says what is wrong with a denial's code, room or retry time, if anything.
func (w *world) checkFigures(a attempt, r rule, d *pb.Denial, alone bool) string {
	needs, used := a.needs(r), w.used(r, w.now)
	room := bounds{r.room(used.high, false), r.room(used.low, true)}
	switch {
	case d.Status != 429:
		return "the status is not 429"
	case r.locksDown():
		return w.checkLockdown(r, d)
	case r.unit == forGood && !d.HeldByReservations:
		surely, _ := w.waitsShort(a, r)
		return cmp.Or(checkTotal(d, room, alone), checkHeld(d, surely && alone, false))
	case d.Code == "request_too_large":
		if needs.high <= r.capacity(false) || d.RetryAfterMs != nil {
			return "the request can fit"
		}
		return ""
	case d.Code != d.Counter+"_limit" || d.GetRetryAfterMs() <= 0 || needs.low > r.capacity(true):
		return "the code or the retry time is wrong"
	case !alone:
		// The figures are those of some moment among the other calls.
		return ""
	case !room.holds(d.Remaining + nanos(d.RemainingUsd)):
		return fmt.Sprint("what remains is ", room)
	case r.measure == concurrent && d.GetRetryAfterMs() > second:
		return "a wait for a slot is at most a second"
	}
	surely, possibly := w.waitsShort(a, r)
	if problem := checkHeld(d, surely, possibly); problem != "" {
		return problem
	}
	retry := w.now + d.GetRetryAfterMs()
	if r.measure != concurrent && !r.canBurst() && r.room(w.used(r, retry-1).high, false) >= needs.high {
		return "it fits sooner"
	}
	full, _ := w.blockers(a)
	for _, other := range full {
		if _, short := w.waitsShort(a, other); !short && other.measure != concurrent && other.room(w.used(other, retry).low, true) < a.needs(other).low {
			return fmt.Sprint("it will not fit by then under ", other)
		}
	}
	return ""
}

// retryOf is the time that a denial names, or never.
func (w *world) retryOf(d *pb.Denial) int64 {
	if d.RetryAfterMs == nil {
		return never
	}
	return w.now + *d.RetryAfterMs
}

func (w *world) noteDenial(a attempt, r rule, d *pb.Denial) {
	w.seen.add("denied")
	if d.Code == "request_too_large" {
		w.seen.add("denial request_too_large")
		return
	}
	w.retryAt = w.retryOf(d)
	w.seen.addIf(!r.locksDown() && threshold(r.limit) == 0, "denial by prepaid credit")
	for _, what := range []any{r.measure, r.unit, a.action(r), "a " + r.kind, "source " + r.source} {
		w.seen.add(fmt.Sprint("denial by ", what))
	}
	w.seen.addIf(isRate(r.limit), "denial by a "+r.algorithm().name)
	w.seen.addIf(d.HeldByReservations, "denial by open reservations")
	w.seen.addIf(r.measure == cost && !d.HeldByReservations, "denial by a spent budget")
	w.seen.addIf(r.keysOf != "", "denial by one group's end user")
	w.seen.addIf(r.owner.id != r.scope, "denial by an inherited limit")
	w.seen.addIf(r.kind == "group" && r.scope != a.group, "denial by an ancestor's counter")
}
