package oracle

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// An attempt is a request for one model, with the rules that it meets.
type attempt struct {
	path
	settings *pb.Policy
	rules    []rule
	// barred is the code of a denial that needs no counter.
	barred string
	price  price
	// estimate and highest differ only while a fitted cap is unknown, and are then its two bounds.
	estimate, highest usage
	// paced is the most output that rate limits reserve.
	paced int64
	// fit is nil unless the request is to be granted a cap.
	fit *fitting
	// skipsBudgets is set for a free model, and for a read under REJECT_WRITES.
	skipsBudgets bool
}

// addressOf is the address, or the /64, that has a counter.
func addressOf(text string) string {
	address, err := netip.ParseAddr(text)
	switch address = address.Unmap(); {
	case err != nil:
		return ""
	case address.Is4():
		return address.String()
	}
	return netip.PrefixFrom(address, 64).Masked().String()
}

func (w *world) pathOf(keyID, model, endUser, ip string) path {
	p := w.pathIn(w.keys[keyID].GroupId, w.keys[keyID].GetUserId(), model, endUser, ip)
	p.key = keyID
	return p
}

func (w *world) pathIn(group, user, model, endUser, ip string) path {
	groups := w.lineage(group)
	if !w.groups[groups[0]].cascading {
		groups = groups[:1]
	}
	return path{"", group, user, model, endUser, addressOf(ip), strings.Join(groups, " ")}
}

func (w *world) attempt(m *pb.AdmitRequest, model string) attempt {
	p := w.pathFor(m, model)
	a := attempt{path: p, settings: w.settings(p), rules: w.rules(p), price: price{w.priced(model).GetPrice(), m.ServiceTier, m.Extras, m.Extras.GetUses(), m.Extras != nil}}
	if m.FitOutput {
		a.price.extras = cmp.Or(m.Extras, &pb.Extras{})
	}
	narrowed := w.keyOn(p).Models
	switch {
	case w.resumption(p) != nil:
		a.barred = "disabled"
	case slugEntry(w.groups[p.group].CreateGroupRequest, model) == nil,
		len(narrowed) > 0 && !slices.ContainsFunc(namesFor(model), func(name string) bool { return slices.Contains(narrowed, name) }):
		a.barred = "model_not_allowed"
	case a.settings.GetRequireEndUser() && p.endUser == "":
		a.barred = "end_user_required"
	case w.priced(model).GetPrice() == nil && slices.ContainsFunc(a.rules, func(r rule) bool { return r.hard() && r.measure == cost }):
		a.barred = "model_not_priced"
	}
	a.estimate = a.price.charge(usage{input: m.InputTokens, output: m.GetMaxOutputTokens(), cached: m.CachedInputTokens})
	if m.MaxOutputTokens == nil && (!m.ReadOnly || m.InputTokens > 0) {
		a.estimate = a.defaultEstimate(m.InputTokens, m.CachedInputTokens)
	}
	reads := m.ReadOnly && a.estimate.input+a.estimate.output == 0
	a.skipsBudgets = reads && a.settings.OnBudgetExceeded == rejectWrites || a.price.free()
	if a.highest, a.paced = a.estimate, a.estimate.output; m.FitOutput && *a.settings.FitOutput && !reads {
		w.fit(m, &a)
	}
	return a
}

// defaultEstimate cuts the default output down until it is not what makes the request too large.
func (a attempt) defaultEstimate(input, cached int64) usage {
	estimate := a.price.charge(usage{input: input, cached: cached, output: a.settings.GetDefaultOutputTokens()})
	for _, r := range a.rules {
		of := measures[r.measure].of
		if countsOutput := of(usage{output: 1, cost: 1}) > of(usage{}); !r.hard() || !countsOutput {
			continue
		}
		for most := r.capacity(false); of(estimate) > most && estimate.output > 0; {
			estimate = a.price.charge(usage{input: input, cached: cached, output: estimate.output - 1})
		}
	}
	return estimate
}

// needs is the room that the attempt needs under a rule. A full counter denies even nothing.
func (a attempt) needs(r rule) bounds {
	return bounds{max(1, a.takes(r, a.estimate)), max(1, a.takes(r, a.highest))}
}

// takes is what one of the attempt's estimates takes of a rule.
func (a attempt) takes(r rule, estimate usage) int64 {
	if !isQuota(r.limit) {
		estimate.output = min(estimate.output, a.paced)
	}
	return r.takes(estimate)
}

func (a attempt) action(r rule) pb.Action {
	if r.measure == cost {
		return cmp.Or(a.settings.OnBudgetExceeded, reject)
	}
	return cmp.Or(a.settings.OnExceed, reject)
}

// blockers lists the rules that surely have no room for an attempt, and those that may have none.
func (w *world) blockers(a attempt) (surely, possibly []rule) {
	for _, r := range a.rules {
		if !r.hard() || r.measure == cost && a.skipsBudgets {
			continue
		}
		used := w.used(r, w.now)
		applies, mayApply := w.applies(r)
		bursts, mayBurst := w.hasBurst(r)
		if applies && r.room(used.low, mayBurst) < a.needs(r).low {
			surely = append(surely, r)
		}
		if mayApply && r.room(used.high, bursts) < a.needs(r).high {
			possibly = append(possibly, r)
		}
	}
	return surely, possibly
}

// mayEndIn reports whether a limit that has a certain action may have denied an attempt.
func (w *world) mayEndIn(a attempt, action pb.Action) bool {
	_, full := w.blockers(a)
	return a.barred == "" && slices.ContainsFunc(full, func(r rule) bool { return a.action(r) == action })
}

// firstFit returns the first of some models that surely has room, or "".
func (w *world) firstFit(m *pb.AdmitRequest, models []string) string {
	for _, model := range models {
		a := w.attempt(m, model)
		if _, full := w.blockers(a); a.barred == "" && len(full) == 0 {
			return model
		}
	}
	return ""
}

func (a attempt) fallbacks() []string {
	return a.settings.FallbackChain[slices.Index(a.settings.FallbackChain, a.model)+1:]
}

// judgeAdmit checks a decision. A nil response is a batch's must_wait.
func (w *world) judgeAdmit(m *pb.AdmitRequest, response *pb.AdmitResponse, alone bool) *failure {
	if denied, f := w.judgeCaller(m, response); denied {
		return f
	}
	a := w.attempt(m, m.Model)
	if a.barred != "" && response.GetDenial().GetCode() == a.barred {
		w.seen.add("denial " + a.barred)
		return nil
	}
	if i := slices.IndexFunc(w.requests, func(r request) bool {
		return r.id != "" && r.id == m.RequestId && r.sameCaller(a.path) && r.open(w.now)
	}); i >= 0 {
		if first := w.requests[i]; !response.GetAllowed() || response.Model != first.model || response.GroupId != first.group || !m.DryRun && response.Reservation != first.name {
			return failf("counted twice", "%s is open under this request id, and the repeat got %s", first.name, messageText(response))
		}
		if first := w.requests[i]; first.steady && first.granted != nil && a.fit != nil && a.fit.bounded && a.model == first.model &&
			response.GetMaxOutputTokens() != *first.granted {
			return failf("wrong cap", "%s was granted %d, and the repeat got %s", first.name, *first.granted, messageText(response))
		}
		w.seen.add("repeated request id")
		return nil
	}
	switch {
	case a.barred != "":
		return failf("wrong decision", "want %s, got %s", a.barred, messageText(response))
	case response == nil:
		if w.seen.add("must wait"); m.DryRun || !w.mayEndIn(a, queue) {
			return failf("wrong denial", "told to wait, and no limit that queues is full")
		}
		return nil
	case !response.Allowed:
		return w.judgeDenial(m, a, response.Denial, alone)
	case response.Model != m.Model:
		i := slices.Index(a.fallbacks(), response.Model)
		if i < 0 || !w.mayEndIn(a, fallback) || w.firstFit(m, a.fallbacks()[:i]) != "" {
			return failf("wrong fallback", "%s was granted, of the chain %v", response.Model, a.settings.FallbackChain)
		}
		w.seen.add("fell back")
		a = w.attempt(m, response.Model)
	}
	return w.judgeAdmission(m, a, response, alone)
}

func (w *world) judgeAdmission(m *pb.AdmitRequest, a attempt, response *pb.AdmitResponse, alone bool) *failure {
	if f := w.judgeCap(m, &a, response, alone); f != nil {
		return f
	}
	if full, _ := w.blockers(a); len(full) > 0 {
		return failf("overshoot", "admitted a request that needs %v, with %v used of %v", a.needs(full[0]), w.used(full[0], w.now), full[0])
	}
	if a.barred != "" || response.Degraded || response.GroupId != a.group || m.DryRun != (response.Reservation == "") {
		return failf("wrong decision", "got %s %s", messageText(response), a.barred)
	}
	if m.DryRun {
		w.seen.add("dry run")
		return nil
	}
	expires := w.now + lease(m.LeaseSeconds)
	if got := response.ExpiresAt.AsTime().UnixMilli(); got != expires || w.request(response.Reservation) != nil {
		return failf("wrong reply", "want a new reservation until %s, got %s", timeText(expires), messageText(response))
	}
	for _, r := range a.rules {
		if r.dormant {
			continue
		}
		used := w.used(r, w.now)
		over, mayBeOver := r.room(used.low, false) < a.needs(r).low, r.room(used.high, false) < a.needs(r).high
		w.seen.addIf(r.hard() && used.low+a.needs(r).low > threshold(r.limit) && r.granted > 0, "admitted on granted room")
		if r.canBurst() && mayBeOver {
			w.spendBurst(r, over)
		}
		w.seen.addIf(over && r.hard() && r.measure == cost && !a.price.free(), "a read passed a spent budget")
		w.seen.addIf(over && r.hard() && r.measure == cost && a.price.free(), "a free model passed a spent budget")
	}
	if f := w.judgeWarnings(a, response.Warnings); f != nil {
		return f
	}
	r := request{path: a.path, name: response.Reservation, id: m.RequestId, at: w.now, expires: expires, price: a.price, estimate: a.estimate, paced: a.paced, steady: true}
	if a.fit != nil && a.fit.bounded {
		r.granted = response.MaxOutputTokens
	}
	r.follow(a.rules, true)
	w.requests = append(w.requests, r)
	w.seen.add("admitted")
	w.seen.addIf(a.key == "", "admitted without a key")
	w.seen.addIf(response.WaitedMs > 0, "admitted from a queue")
	return nil
}

func lease(seconds int64) int64 { return cmp.Or(seconds, 300) * second }

// judgeWarnings wants a warning for each soft limit that an admission passes, and for no other.
func (w *world) judgeWarnings(a attempt, warnings []*pb.Warning) *failure {
	unexplained := slices.DeleteFunc(slices.Clone(warnings), func(x *pb.Warning) bool { return x.Code != "soft_limit_exceeded" })
	for _, r := range a.rules {
		applies, mayApply := w.applies(r)
		if !r.limit.Soft || !mayApply || r.measure == cost && a.skipsBudgets {
			continue
		}
		layer, scopeID := w.where(r)
		names := func(x *pb.Warning) bool {
			return x.Layer == layer && x.ScopeId == scopeID && x.Counter == counterName(r.limit)
		}
		used, takes := w.used(r, w.now), a.takes(r, a.estimate)
		if a.fit != nil && a.fit.bounded && isQuota(r.limit) {
			// Most of a fitted cap is given back, so only what has been settled counts.
			used, takes = w.spent(r), 1
		}
		if applies && r.room(used.low, false) < takes {
			if w.seen.add("soft limit passed"); !slices.ContainsFunc(warnings, names) {
				return failf("no warning", "took %d, with %v used of %v", takes, used, r)
			}
		}
		if r.room(used.high, false) < max(1, takes) {
			unexplained = slices.DeleteFunc(unexplained, names)
		}
	}
	if len(unexplained) > 0 {
		return failf("wrong warning", "%s", messageText(unexplained[0]))
	}
	return nil
}
