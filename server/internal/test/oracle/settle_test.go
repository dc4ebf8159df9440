package oracle

import (
	"slices"
	"strings"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

func (w *world) request(name string) *request {
	if i := slices.IndexFunc(w.requests, func(r request) bool { return r.name == name }); i >= 0 {
		return &w.requests[i]
	}
	return nil
}

func (a answer) closed() bool { return strings.HasPrefix(a.refusal, "failed_precondition") }

// tooOld reports whether a reservation is past any use.
func (w *world) tooOld(r *request) bool { return w.now-r.at > 33*day }

func (w *world) judgeSettle(m *pb.SettleRequest, a answer) *failure {
	r := w.request(m.Reservation)
	// When the clock leaps by a day, the Settle can come before the lease's end has been noticed.
	tooLate := !r.settled() && w.now > r.expires+day
	mustClose := w.tooOld(r) || tooLate && r.reaped
	if a.closed() && (mustClose || tooLate) {
		w.seen.add("settled too late")
		return nil
	}
	response, ok := a.response.(*pb.SettleResponse)
	if !ok || mustClose {
		return failf("wrong Settle", "the lease ended at %s, and the reply is %v %s", timeText(r.expires), response, a.refusal)
	}
	repeat := r.settled()
	if !repeat {
		r.settledAt, r.actual = w.now, w.actualOf(r, m)
		w.seen.addIf(w.now >= r.expires, "settled late")
		w.seen.addIf(len(r.rises) > 0 && w.now < r.expires, "a rise was settled")
		w.seen.addIf(r.forgotten, "settled after the loss of Redis")
		w.seen.addIf(r.groups != w.pathIn(w.keyOn(r.path).GroupId, "", "", "", "").groups, "settled after a move")
		w.seen.addIf(w.keyOn(r.path).revoked, "settled after its key was gone")
		w.seen.addIf(r.key == "", "settled without a key")
	}
	w.seen.addIf(repeat, "settled again")
	if tokens := r.actual.input + r.actual.output; response.Duplicate != repeat || response.Tokens != tokens || nanos(response.CostUsd) != r.actual.cost {
		return failf("wrong Settle", "want %d tokens, $%s and duplicate %t, got %s", tokens, dollars(r.actual.cost), repeat, messageText(response))
	}
	return nil
}

func (w *world) judgeRenew(m *pb.RenewRequest, a answer) *failure {
	r := w.request(m.Reservation)
	if !r.open(w.now) || w.tooOld(r) {
		if w.seen.add("renewed too late"); !a.closed() {
			return failf("wrong Renew", "the reservation is closed, and the reply is %v %s", a.response, a.refusal)
		}
		return nil
	}
	r.expires = max(r.expires, w.now+lease(m.LeaseSeconds))
	response, _ := a.response.(*pb.RenewResponse)
	if response.GetExpiresAt().AsTime().UnixMilli() != r.expires {
		return failf("wrong Renew", "want a lease until %s, got %v %s", timeText(r.expires), response, a.refusal)
	}
	w.seen.add("renewed")
	return w.judgeRise(r, m, response)
}
