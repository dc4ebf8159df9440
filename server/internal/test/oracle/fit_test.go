package oracle

import (
	"cmp"
	"slices"
	"sort"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// These are output tokens for each choice.
const (
	unknownModelOutput = 32_768
	usefulOutput       = 256
	leastOutput        = 16
)

// A fitting is what the manual promises a request with fit_output.
type fitting struct {
	// wanted is the request's own cap, or all that the model can write.
	wanted int64
	// bounded says that a hard budget or quota counts the output. The cap is then reserved.
	bounded bool
	// alone is the cap of a request that nothing runs beside.
	alone bounds
}

// boundsOutput reports whether more output would fill a rule that is a hard budget or quota.
func (r rule) boundsOutput(p price) bool {
	return r.hard() && isQuota(r.limit) && r.takes(usage{output: 1, cost: 1}) > r.takes(usage{}) && (r.measure != cost || !p.free())
}

func (r rule) takes(u usage) int64 { return measures[r.measure].of(u) }

// within is the most output, up to most, that takes no more than some room.
func within(room, most int64, takes func(output int64) int64) int64 {
	return int64(sort.Search(int(most), func(i int) bool { return takes(int64(i)+1) > room }))
}

// share is the most output that takes half of some room, unless that is less than useful.
func share(room, useful, most int64, takes func(output int64) int64) int64 {
	return max(within(room/2, most, takes), min(useful, within(room, most, takes)))
}

func (w *world) modelOutput(slug string) int64 {
	var most int64
	for _, name := range namesFor(slug) {
		most = cmp.Or(most, w.models[name].GetMaxOutputTokens())
	}
	return cmp.Or(most, unknownModelOutput)
}

// fit gives an attempt the least and the most that it may be granted. If not even those fit, they are
// what it is denied for.
func (w *world) fit(m *pb.AdmitRequest, a *attempt) {
	choices := max(1, m.Choices)
	whole := w.modelOutput(a.model) * choices
	a.fit = &fitting{wanted: *cmp.Or(m.MaxOutputTokens, &whole)}
	limits := slices.DeleteFunc(slices.Clone(a.rules), func(r rule) bool { return !r.boundsOutput(a.price) })
	if a.fit.bounded = len(limits) > 0; !a.fit.bounded {
		a.fit.alone = bounds{a.fit.wanted, a.fit.wanted}
		return
	}
	most := min(whole, a.fit.wanted)
	useful, least := min(most, usefulOutput*choices), min(most, leastOutput*choices)
	// capFor takes what is used, and the part of that which is settled, from one end of their bounds.
	capFor := func(end func(bounds) int64) int64 {
		output, ownFits, usefulLater := most, m.MaxOutputTokens != nil, true
		for _, r := range limits {
			takes := func(output int64) int64 { return r.takes(a.with(output)) }
			room := r.room(end(w.used(r, w.now)), false)
			output = min(output, share(room, useful, most, takes))
			ownFits = ownFits && max(1, takes(a.fit.wanted)) <= room
			usefulLater = usefulLater && end(w.spent(r))+takes(useful) <= r.capacity(false)
		}
		if ownFits {
			return a.fit.wanted
		}
		if usefulLater {
			output = max(output, useful)
		}
		return max(least, output-output%choices)
	}
	a.fit.alone = bounds{capFor(func(b bounds) int64 { return b.high }), capFor(func(b bounds) int64 { return b.low })}
	// When many ask at once, some get a little less than half.
	low := a.fit.alone.low
	if low != a.fit.wanted {
		low = max(min(low, useful-useful%choices), low*3/4)
	}
	a.estimate, a.highest = a.with(low), a.with(a.fit.alone.high)
}

// with is the attempt's estimate for some output.
func (a attempt) with(output int64) usage {
	return a.price.charge(usage{input: a.estimate.input, cached: a.estimate.cached, output: output})
}

// judgeCap checks the cap of an admission, and makes it the attempt's estimate if it is reserved.
func (w *world) judgeCap(m *pb.AdmitRequest, a *attempt, response *pb.AdmitResponse, alone bool) *failure {
	if a.fit == nil {
		if w.seen.addIf(m.FitOutput && !*a.settings.FitOutput, "fitting switched off"); response.MaxOutputTokens != nil || response.OutputLimited {
			return failf("wrong cap", "want none, got %s", messageText(response))
		}
		return nil
	}
	granted, want := response.GetMaxOutputTokens(), a.fit.alone
	if a.fit.bounded && !alone {
		want.low = a.estimate.output
	}
	if response.MaxOutputTokens == nil || !want.holds(granted) || response.OutputLimited != (granted < a.fit.wanted) {
		return failf("wrong cap", "want %v of the %d wanted, got %s", want, a.fit.wanted, messageText(response))
	}
	if a.fit.bounded {
		a.estimate, a.highest = a.with(granted), a.with(granted)
	}
	w.seen.addIf(response.OutputLimited, "a cap was lowered")
	w.seen.addIf(response.OutputLimited && granted < usefulOutput, "a cap took the last of the room")
	w.seen.addIf(!response.OutputLimited && a.fit.bounded, "a cap fitted whole")
	w.seen.addIf(a.estimate.output > a.paced && slices.ContainsFunc(a.rules, func(r rule) bool {
		return r.hard() && isRate(r.limit) && r.takes(a.estimate) > r.room(w.used(r, w.now).low, true)
	}), "a cap was more than a rate limit had left")
	return nil
}

// spent is the part of a quota's usage that is not held by open reservations.
func (w *world) spent(r rule) bounds {
	used, open := w.used(r, w.now), w.periodOpen(r)
	return bounds{max(0, used.low-open.high), used.high - open.low}
}

// held reports whether a quota would have some room but for open reservations.
func (w *world) held(r rule, needs bounds) (surely, possibly bool) {
	spent := w.spent(r)
	return spent.high+needs.high <= r.capacity(false), spent.low+needs.low <= r.capacity(false)
}

// waitsShort reports whether a rule's denial of an attempt quotes a short wait.
func (w *world) waitsShort(a attempt, r rule) (surely, possibly bool) {
	if r.measure == cost || a.fit != nil && r.boundsOutput(a.price) {
		return w.held(r, a.needs(r))
	}
	return false, false
}

// checkHeld says what is wrong with a denial's word on open reservations, if anything.
func checkHeld(d *pb.Denial, surely, possibly bool) string {
	switch {
	case d.HeldByReservations && !possibly:
		return "open reservations are not the only cause"
	case d.HeldByReservations && d.GetRetryAfterMs() > second:
		return "a wait for open reservations is at most a second"
	case !d.HeldByReservations && surely:
		return "only open reservations are in the way"
	}
	return ""
}
