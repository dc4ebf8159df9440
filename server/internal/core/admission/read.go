package admission

import (
	"slices"
	"time"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// Probe names the limits to read: those that a request from these scopes would meet.
type Probe struct {
	// Group and Key are an id and a prefix. Any field may be empty.
	Group, Key, User, Model string
	policy.Subjects
}

// Reading is the state of one limit.
type Reading struct {
	meter.Reading
	Counter *policy.Counter
	Rule    *policy.Rule
	// Subjects is the probe's.
	Subjects policy.Subjects
	// At is when it was read, in Unix milliseconds.
	At int64
	// Reserved is the part of Used that is still an estimate. Only AddReserved sets it.
	Reserved int64
}

// Usage selects the ledger's requests that the limit counts for a subject, or with none for all.
func (r *Reading) Usage(subject string) (ledger.Filter, ledger.Split) {
	return usageOf(r.Counter, subject)
}

// InheritsPersonal reports whether it is a limit on each end user or address that a group has from an ancestor.
func (r *Reading) InheritsPersonal() bool {
	c, owner := r.Counter, r.Rule.Owner
	return c.Subject != policy.Everyone && owner.Kind == policy.GroupScope && c.Scope.Kind == policy.GroupScope && owner.ID != c.Scope.ID && r.Rule.Source != "end_user"
}

// Amount is how much of what the limit counts there is in a total.
func (r *Reading) Amount(total ledger.Total) int64 { return amountIn(total, r.Rule.Measure) }

// ReservedBy is how much of what the limit counts a request reserved.
func (r *Reading) ReservedBy(e *ledger.Entry) int64 {
	tokens, cost := e.Reserved()
	if r.Rule.IsRate() {
		tokens.Output -= e.Spare.Unpaced
	}
	return r.Amount(ledger.Total{Requests: 1, Tokens: tokens, Cost: cost})
}

// Plan compiles the probe's limits.
func (p *Probe) Plan(w *catalog.Workspace, now time.Time) *policy.Plan {
	chain := &policy.Chain{User: w.UserScope(p.User)}
	if key := w.AnyKey(p.Key); key != nil {
		chain.Key = key.Scope
	}
	if group := w.AnyGroup(p.Group); group != nil {
		chain.Lineage = w.Lineage(group)
		chain.Records = w.Records(chain.Lineage, p.EndUser)
	}
	if p.Model != "" {
		chain.Model, _ = w.ModelScope(p.Model)
	}
	chain.Grants = w.GrantsIn(chain, p.EndUser)
	return policy.Compile(chain, p.Model, now)
}

// Read returns the readings of each probe. It takes nothing.
func (s *Service) Read(workspace string, probes []Probe) ([][]Reading, error) {
	ws, readings := s.workspace(workspace), make([][]Reading, len(probes))
	pending := make([]int, len(probes))
	for i := range pending {
		pending[i] = i
	}
	for round := 0; len(pending) > 0; round++ {
		if round == maxRounds {
			return nil, errNoProgress
		}
		w, now := s.Catalog.Snapshot().Workspace(workspace), s.Meter.Now()
		if w.Err() != nil {
			return nil, w.Err()
		}
		plans, ops := make([]*policy.Plan, len(pending)), make([]*meter.Op, len(pending))
		for i, p := range pending {
			plans[i] = probes[p].Plan(w, now)
			ops[i] = &meter.Op{Verb: meter.Read, Scopes: plans[i].Bind(nil, probes[p].Subjects), Version: w.Version, From: plans[i].From, Until: plans[i].Until}
		}
		// Small calls leave room for admissions in between.
		for chunk := range slices.Chunk(ops, 100) {
			if err := ws.do(chunk...); err != nil {
				return nil, err
			}
		}
		var needs prerequisites
		var again []int
		for i, p := range pending {
			if ops[i].Outcome != meter.Done {
				needs.add(ops[i], plans[i], probes[p].Subjects)
				again = append(again, p)
			}
			for _, found := range ops[i].Readings {
				counter := plans[i].CounterAt(ops[i].Scopes, found.Place)
				readings[p] = append(readings[p], Reading{found, counter, &counter.Rules[found.Limit], probes[p].Subjects, ops[i].Time.Millis(), 0})
			}
		}
		s.provide(ws, &needs)
		for _, op := range ops {
			if err := needs.errorOf(op); err != nil {
				return nil, err
			}
		}
		pending = again
	}
	return readings, nil
}
