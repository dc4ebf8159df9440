package admission

import (
	"context"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/memory"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// rerun is the half of a replay that has one configuration. It prepares and blocks attempts with the code
// of Admit, and has routes, queues and a meter of its own.
type rerun struct {
	*Replay
	config *catalog.Workspace
	ws     *workspaceState
	meter  *memory.Replay
	// now is the meter's clock, in Unix milliseconds.
	now int64
	// size is how many counters and open requests it held after its last entries.
	size    int
	agenda  agenda
	waiting map[*waiter]*retrial
	// spare is used for each request in turn, until one has to wait.
	spare *retrial
	// step is for the operations that follow an Admit, or clear its way.
	step meter.Op
}

// retrial is a past request on its way to a verdict.
type retrial struct {
	attempt
	asked    weirv1.AdmitRequest
	decision Decision
	past     *Comparison
	verdict  *Verdict
	// sure says that no smaller estimate is left to try.
	sure bool
	// instant says that it has left no reservation to settle.
	instant bool
	// known is what the rerun remembers of its caller and model.
	known  *acquaintance
	former former
	// blockedAt is when it began to wait, and wakeAt when it next looks at the meter or gives up.
	blockedAt, wakeAt int64
}

var noOutput = new(int64(0))

func newRerun(replay *Replay, config *catalog.Workspace, from int64) *rerun {
	r := &rerun{Replay: replay, config: config, ws: &workspaceState{id: config.ID}, now: from / 1000, spare: new(retrial)}
	r.waiting = map[*waiter]*retrial{}
	r.meter, r.ws.routes.past = memory.NewReplay(r.now), pastGrantsOf(config)
	return r
}

// begin moves the clock to a request's admission, and finds its caller where that stands now. The retrial has
// a denial if the configuration refuses the caller.
func (r *rerun) begin(ctx context.Context, c *Comparison, verdict *Verdict) (*retrial, error) {
	if err := r.advance(ctx, c.Admitted/1000); err != nil {
		return nil, err
	}
	t := r.spare
	*t = retrial{past: c, verdict: verdict}
	t.Decision, t.request, t.marked, t.subjects = &t.decision, &t.asked, true, policy.Subjects{EndUser: c.EndUser, IP: c.IP}
	t.asked.Model, t.asked.MaxOutputTokens = c.Model, noOutput
	t.known = r.recall(c)
	if verdict.Caller = t.known.Caller; r.now >= t.known.until {
		t.Denial = t.known.refusal
	}
	if c.excused {
		r.excuse(t)
	}
	return t, nil
}

// excuse has a retrial go to the meter whatever its caller is refused for, and reports whether it can.
func (r *rerun) excuse(t *retrial) bool {
	if t.excused = r.config.AnyGroup(t.known.Group) != nil; t.excused {
		t.Denial = nil
	}
	return t.excused
}

// take replays some requests, and then drops the counters that have expired.
func (r *rerun) take(ctx context.Context, requests []Comparison) (err error) {
	for i := 0; i < len(requests) && err == nil; i++ {
		if c := &requests[i]; c.Admitted < r.from {
			err = r.warm(ctx, c)
		} else {
			err = r.judge(ctx, c)
		}
	}
	r.size = r.meter.Sweep() + len(r.agenda.items)
	return err
}

func (r *rerun) judge(ctx context.Context, c *Comparison) error {
	verdict := &c.Proposed
	if r == r.today {
		if err := c.readDetail(); err != nil {
			return err
		}
		verdict = &c.Today
	}
	t, err := r.begin(ctx, c, verdict)
	if err != nil {
		return err
	}
	return r.decide(ctx, t)
}

// decide takes a retrial to the meter until it has a verdict or must wait.
func (r *rerun) decide(ctx context.Context, t *retrial) error {
	for again := t.Denial == nil; again && r.prepare(t); {
		t.verdict.Cost = t.past.costIn(r.config, t.model, t.route.price)
		t.op.Amounts = r.reserve(t)
		if t.first == nil {
			if err := r.checkFormer(ctx, t); err != nil {
				return err
			} else if t.Denial != nil {
				break
			}
		}
		if err := r.admit(ctx, t, t.op.Scopes); err != nil {
			return err
		}
		switch {
		case t.op.Outcome == meter.Done && t.ahead == nil:
			r.conclude(t)
			return r.end(ctx, t)
		case t.op.Outcome == meter.Done:
			again = t.blocked(t.ahead)
		default:
			b := blockOf(t.route, t.subjects, &t.op)
			changed, err := r.reestimate(ctx, t, b)
			if err != nil {
				return err
			}
			again = changed || t.blocked(b)
		}
	}
	switch {
	case t.MustWait:
		r.hold(t)
	case r == r.today && t.Denial != nil && t.first == nil && !t.excused && r.excuse(t):
		// The request was admitted, so the refusal is newer. The live counters have its usage all the same.
		t.past.excused = true
		return r.decide(ctx, t)
	default:
		r.conclude(t)
	}
	return nil
}

// conclude gives a retrial its verdict.
func (r *rerun) conclude(t *retrial) {
	v := t.verdict
	switch d := t.Denial; {
	case d != nil && d.Limit != nil:
		v.add(Denied, t.first.counter, t.first.rule, t.subjects).Code = d.Code
	case d != nil:
		v.Effects = []Effect{{Kind: Denied, Code: d.Code, Layer: d.Layer, ScopeID: d.ScopeID, OfSubject: d.Param == "end_user"}}
		if d.Code == ModelNotAllowed || d.Code == ModelNotPriced {
			v.Effects[0].Model = t.past.Model
		}
	default:
		if t.waiter != nil {
			v.add(Waited, t.first.counter, t.first.rule, t.subjects)
		}
		if t.model != t.past.Model {
			v.add(FellBack, t.first.counter, t.first.rule, t.subjects)
		}
		for _, note := range t.op.Notes {
			if note.Kind == meter.Breached {
				counter := t.route.CounterAt(t.op.Scopes, note.Place)
				v.add(SoftBreach, counter, &counter.Rules[note.Limit], t.subjects)
			}
		}
	}
	if v.Denied = t.Denial != nil; v.Denied {
		v.Cost = 0
	}
	if t.waiter != nil {
		r.leaveQueue(t)
	}
	r.deliver(t.past)
}

func (v *Verdict) add(kind EventKind, counter *policy.Counter, rule *policy.Rule, subjects policy.Subjects) *Effect {
	effect := Effect{Kind: kind, Code: rule.Code, Model: counter.Model, Limit: rule.Limit, OfSubject: counter.Subject != policy.Everyone}
	effect.Layer, effect.ScopeID = counter.Where(subjects)
	v.Effects = append(v.Effects, effect)
	return &v.Effects[len(v.Effects)-1]
}
