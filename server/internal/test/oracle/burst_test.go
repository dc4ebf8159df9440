package oracle

import (
	"slices"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// A burstID is a policy's burst on one scope's counters.
type burstID struct{ kind, scope, owner string }

// A burst is every state that it can be in. There are several when the bounds leave it open whether
// an admission spent a trigger.
type burst struct {
	states []burstState
	// settings are those under which it last began. The manual does not say what a change to them does
	// to earlier bursts, so anything goes until those have surely passed, at over.
	settings string
	over     int64
}

type burstState struct {
	ends     int64
	day      date
	triggers int32
}

func (r rule) canBurst() bool {
	return r.owner.policy.GetBurst() != nil && isRate(r.limit) && !r.limit.Soft && (r.source == "limits" || r.source == "schedule")
}

func (r rule) burstID() burstID { return burstID{r.kind, r.scope, r.owner.id} }

func burstSettings(policy *pb.Policy) string { return messageText(policy.Burst) + policy.TimeZone }

// burstStates returns the states of a rule's burst, or none if anything goes.
func (w *world) burstStates(r rule) []burstState {
	switch b := w.bursts[r.burstID()]; {
	case w.now >= b.over:
		return []burstState{{}}
	case b.settings == burstSettings(r.owner.policy):
		return b.states
	}
	return nil
}

// trigger returns the state in which a request that needs the burst leaves it, if it can have it.
func (w *world) trigger(s burstState, policy *pb.Policy) (_ burstState, ok bool) {
	if w.now < s.ends {
		return s, true
	}
	next := burstState{w.now + int64(policy.Burst.DurationSeconds)*second, dayOf(local(w.now, policy.TimeZone), 0), 1}
	if next.day == s.day {
		next.triggers += s.triggers
	}
	return next, next.triggers <= policy.Burst.TriggersPerDay && w.now >= s.ends+int64(policy.Burst.CooldownSeconds)*second
}

// hasBurst reports whether a rule's burst is under way or can begin.
func (w *world) hasBurst(r rule) (surely, possibly bool) {
	if !r.canBurst() {
		return false, false
	}
	states := w.burstStates(r)
	surely, possibly = len(states) > 0, len(states) == 0
	for _, s := range states {
		_, ok := w.trigger(s, r.owner.policy)
		surely, possibly = surely && ok, possibly || ok
	}
	return surely, possibly
}

// spendBurst takes in an admission that may have needed a rule's burst, or surely did.
func (w *world) spendBurst(r rule, surely bool) {
	states := w.burstStates(r)
	next := burst{settings: burstSettings(r.owner.policy), over: w.now + 2*day}
	for _, s := range states {
		if after, ok := w.trigger(s, r.owner.policy); ok && !slices.Contains(next.states, after) {
			next.states = append(next.states, after)
		}
		if !surely && !slices.Contains(next.states, s) {
			next.states = append(next.states, s)
		}
	}
	w.bursts[r.burstID()] = next
	w.seen.addIf(surely, "admitted by a burst")
}
