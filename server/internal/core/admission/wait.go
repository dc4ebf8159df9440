package admission

import (
	"context"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// lookEvery is the longest that the head of a line goes without asking the meter. It covers a lost
// notice, and a limit that has been raised.
const lookEvery = time.Second

var errDraining error = &fault.Error{Kind: fault.Unavailable, Code: "unavailable", Message: "This replica is shutting down; try again."}

// wait holds a blocked attempt until it has a decision.
func (s *Service) wait(ctx context.Context, ws *workspaceState, a *attempt) {
	start, blockedAt, most := time.Now(), a.op.Time.Millis(), a.maxWait()
	a.waiter = &waiter{turn: make(chan struct{}, 1)}
	defer ws.queue.leave(a.waiter)

	for a.MustWait {
		now, left := s.Meter.Now().UnixMilli(), most-time.Since(start)
		head, earliest, joined := ws.queue.join(a.waiter, a.first)
		if joined {
			a.first.retryAt = earliest
		}
		if !joined || left <= 0 || !a.first.fitsWithin(most, blockedAt) {
			a.deny(now)
			return
		}
		sleep := left
		if head {
			sleep = min(left, lookEvery, time.Duration(a.first.retryAt-now)*time.Millisecond)
		}
		select {
		case <-ctx.Done():
		case <-s.draining:
			a.MustWait, a.Err = false, errDraining
			return
		case <-a.waiter.turn:
			head = true
		case <-time.After(sleep):
		}
		if a.Waited = time.Since(start); head && ctx.Err() == nil {
			a.MustWait = false
			s.decide(ws, []*attempt{a})
		}
		if ctx.Err() != nil {
			s.abandon(ws, a, ctx.Err())
		}
	}
}

// abandon undoes an admission that came just as its caller hung up.
func (s *Service) abandon(ws *workspaceState, a *attempt, cause error) {
	if a.Allowed && a.op.Outcome == meter.Done {
		undo := a.reservation.op(meter.Settle)
		undo.Flags, undo.Version, undo.Scopes, undo.Amounts = meter.Unshared, a.op.Version, a.op.Scopes, a.op.Amounts
		// If this fails, the lease ends it.
		_ = ws.do(&undo)
	}
	*a.Decision = Decision{Err: cause}
}
