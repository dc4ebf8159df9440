package admission

import (
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// EventKind is something out of the ordinary that happened to a request.
type EventKind string

// The kinds of event.
const (
	Denied     EventKind = "denial"
	Waited     EventKind = "wait"
	FellBack   EventKind = "fallback"
	SoftBreach EventKind = "soft_breach"
	BurstBegan EventKind = "burst"
)

// Event is what analytics are told. A dry run has none.
type Event struct {
	Kind      EventKind
	Time      time.Time
	Workspace string
	// Key is a prefix, or empty for a caller without a key. All four are empty for an unknown caller.
	Key, Group, GroupPath, User string
	EndUser, IP                 string
	// Model is the one that was asked for, and Granted the one that a fallback gave.
	Model, Granted string
	// Code is a denial's. Reason says why a known key is invalid.
	Code, Reason string
	// Layer, ScopeID and Counter name the limit as a denial does. They are empty if there is none.
	Layer, ScopeID, Counter string
	// Limit is the threshold, or the budget in nano-dollars.
	Limit int64
	// Unit is the limit's, and LimitModel its model or pattern if it does not count every model.
	Unit       weirv1.LimitUnit
	LimitModel string
	// Asked is how much of the limit the request needed, if the limit had no room for it.
	Asked int64
	// Wait is the time spent in a queue.
	Wait time.Duration
}

// report passes on the events and alerts of a decided attempt.
func (s *Service) report(ws *workspaceState, a *attempt) {
	ordinary := a.Allowed && a.first == nil && len(a.op.Notes) == 0
	if ordinary || a.Err != nil || a.MustWait || a.request.DryRun {
		return
	}
	err := guard.Catch(func() error { s.alertAndObserve(ws, a); return nil })
	if err != nil {
		s.Log.Error("Cannot report on a decision", "workspace", ws.id, "error", err)
	}
}

func (s *Service) alertAndObserve(ws *workspaceState, a *attempt) {
	if a.Allowed {
		s.alertOn(ws, a.route, a.subjects, &a.op)
	} else if b := a.first; b != nil && b.rule.IsBudget() && !b.tooLarge() && !b.behind && !b.held && !b.rule.LocksDown() {
		s.raise(ws, b.subjects, b.counter, b.rule, BudgetSpent, 100, b.capacity-b.remaining)
	}
	if s.Observe != nil {
		s.observe(ws, a)
	}
}

func (s *Service) observe(ws *workspaceState, a *attempt) {
	event := Event{Time: s.Meter.Now(), Workspace: ws.id, EndUser: a.subjects.EndUser, IP: a.subjects.IP, Model: a.request.Model, Wait: a.Waited}
	if r := a.route; r != nil {
		event.Key, event.Group, event.GroupPath, event.User = a.key, r.group.ID(), r.path, a.user
	} else if a.lapse != nil {
		a.lapse.file(&event)
	}
	if a.first != nil {
		event.name(a.first.counter, a.first.rule, a.first.subjects)
		event.Asked = a.first.asked
	}
	if d := a.Denial; d != nil && d.Code == Disabled {
		event.Layer, event.ScopeID = d.Layer, d.ScopeID
	}
	switch {
	case a.Denial != nil:
		event.Kind, event.Code = Denied, a.Denial.Code
	case len(a.fallbacks) > 0:
		event.Kind, event.Granted = FellBack, a.Model
	case a.waiter != nil:
		event.Kind = Waited
	}
	if event.Kind != "" {
		s.Observe(event)
	}
	for _, note := range a.op.Notes {
		if kind, ok := noteEvents[note.Kind]; ok && a.Allowed {
			counter := a.route.CounterAt(a.op.Scopes, note.Place)
			event.Kind, event.Wait, event.Asked = kind, 0, 0
			event.name(counter, &counter.Rules[note.Limit], a.subjects)
			s.Observe(event)
		}
	}
}

var noteEvents = map[meter.NoteKind]EventKind{meter.Breached: SoftBreach, meter.BurstBegan: BurstBegan}

func (e *Event) name(counter *policy.Counter, rule *policy.Rule, subjects policy.Subjects) {
	e.Layer, e.ScopeID = counter.Where(subjects)
	e.Counter, e.Limit, e.Unit, e.LimitModel = rule.Name, rule.Amount, rule.Unit, counter.Model
}
