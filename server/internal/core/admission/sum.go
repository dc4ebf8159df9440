package admission

import (
	"context"
	"slices"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// smallFamily is the most requests that a family may have had for all of its members to be summed at
// once. A member of a larger one is summed when it comes back.
const smallFamily = 2000

// usageOf selects the requests that a counter counts. With no subject, it selects those of all.
func usageOf(counter *policy.Counter, subject string) (filter ledger.Filter, split ledger.Split) {
	switch id := counter.Scope.ID; {
	case counter.Scope.Kind == policy.KeyScope:
		filter.Key = id
	case counter.Scope.Kind == policy.UserScope:
		filter.User = id
	case counter.Scope.Kind == policy.ModelScope:
		filter.Model = id
	case counter.Subtree:
		filter.Subtree, filter.Model = id, counter.Model
	default:
		filter.Group, filter.Model = id, counter.Model
	}
	if counter.Family.Prefix != "" {
		filter.Model, filter.Family = "", ledger.Family(counter.Family)
	}
	switch counter.Subject {
	case policy.EachEndUser:
		filter.EndUser, split = subject, ledger.ByEndUser
		if counter.PerGroup {
			filter.Group = counter.Group
		}
	case policy.EachIP:
		filter.IP, split = subject, ledger.ByIP
	}
	return filter, split
}

// amountIn is how much of a measure there is in a total.
func amountIn(total ledger.Total, measure meter.Measure) int64 {
	amounts := amountsOf(total.Tokens, 0)
	amounts[meter.Requests], amounts[meter.Cost] = total.Requests, total.Cost
	return amounts[measure]
}

// sum is a query that may serve many counters, each of which is one value of its split.
type sum struct {
	filter ledger.Filter
	split  ledger.Split
	start  int64
	until  meter.Instant
}

// sumFor returns the sum that has a counter's base, and the counter's value in it.
func sumFor(r *rebuilding) (q sum, value string) {
	q = sum{start: r.counter.Start, until: r.mark.At}
	switch q.filter, q.split = usageOf(r.counter, ""); {
	case r.subject != "":
		return q, r.subject
	case q.filter.Subtree != "":
		return q, ""
	case q.filter.Key != "":
		q.filter.Key, q.split = "", ledger.ByKey
	case q.filter.User != "":
		q.filter.User, q.split = "", ledger.ByUser
	case q.filter.Group != "":
		q.filter.Group, q.split = "", ledger.ByGroup
	default:
		q.filter.Model, q.split = "", ledger.ByModel
	}
	return q, r.counter.Scope.ID
}

func (q sum) query(workspace string, among []string) ledger.Query {
	return ledger.Query{Workspace: workspace, From: q.start * 1000, Lasting: q.start == 0, Until: int64(q.until), Filter: q.filter, Split: q.split, Among: among}
}

func (s *Service) recount(ctx context.Context, ws *workspaceState, q sum, among []string) ([]ledger.Total, error) {
	return s.Ledger.Recount(ctx, q.query(ws.id, among))
}

func (r *rebuilding) setBase(scope meter.Scope, at meter.Instant, total ledger.Total) *meter.Op {
	op := r.op(meter.SetBase, scope)
	op.At, op.Base, op.BaseVersion = at, min(amountIn(total, r.counter.Measures[0]), meter.MaxAmount), total.Version()
	return op
}

// sumEach gives counters their bases, with one query for all that can share it.
func (s *Service) sumEach(ctx context.Context, ws *workspaceState, all []*rebuilding) {
	bySum := map[sum][]*rebuilding{}
	for _, r := range all {
		if q, _ := sumFor(r); !r.mark.HasBase || r.again {
			bySum[q] = append(bySum[q], r)
		}
	}
	for q, sharing := range bySum {
		for page := range slices.Chunk(sharing, ledger.MaxAmong) {
			err := s.sumPage(ctx, ws, q, page)
			for _, r := range page {
				r.fail(err)
			}
		}
	}
}

func (s *Service) sumPage(ctx context.Context, ws *workspaceState, q sum, page []*rebuilding) error {
	var among []string
	for _, r := range page {
		if _, value := sumFor(r); value != "" {
			among = append(among, value)
		}
	}
	totals, err := s.recount(ctx, ws, q, among)
	if err != nil {
		return err
	}
	byValue, ops := map[string]ledger.Total{}, make([]*meter.Op, len(page))
	for _, total := range totals {
		byValue[total.Value] = total
	}
	for i, r := range page {
		_, value := sumFor(r)
		ops[i] = r.setBase(r.site.For(r.subject), r.mark.At, byValue[value])
	}
	if err := doInPages(ws, ops); err != nil {
		return err
	}
	for i, r := range page {
		r.fail(ops[i].Err)
	}
	return nil
}

// sumFamilies gives every member of a small family its base at once. From then on, a member that is
// seen for the first time costs no query. If this fails, the members are left to be summed by themselves.
func (s *Service) sumFamilies(ctx context.Context, ws *workspaceState, all []*rebuilding) {
	summed := map[*meter.Op]bool{}
	for _, r := range all {
		if r.family == nil || r.family.Mark.HasBase || r.family.Mark.At != r.mark.At {
			continue
		}
		if _, tried := summed[r.family]; !tried {
			summed[r.family] = s.sumFamily(ctx, ws, r) == nil
		}
		r.mark.HasBase = r.mark.HasBase || summed[r.family]
	}
}

var errLarge error = &fault.Error{Message: "the family is too large to sum whole"}

func (s *Service) sumFamily(ctx context.Context, ws *workspaceState, r *rebuilding) error {
	q, _ := sumFor(r)
	if ws.rebuilds.isLarge(r, false) {
		return errLarge
	}
	totals, err := s.recount(ctx, ws, sum{filter: q.filter, start: q.start, until: q.until}, nil)
	if err == nil && len(totals) > 0 {
		if ws.rebuilds.isLarge(r, totals[0].Requests > smallFamily) {
			return errLarge
		}
		totals, err = s.recount(ctx, ws, q, nil)
	}
	var ops []*meter.Op
	for _, total := range totals {
		if total.Value != "" {
			ops = append(ops, r.setBase(r.site.For(total.Value), q.until, total))
		}
	}
	for page := range slices.Chunk(ops, 256) {
		err = fault.First(err, ws.doAll(page...))
	}
	if err != nil {
		return err
	}
	return ws.doAll(r.setBase(r.family.Scopes[0], q.until, ledger.Total{}))
}

// isLarge reports whether a counter's family is known to be large, which it notes if it is told so.
func (r *rebuilds) isLarge(member *rebuilding, found bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if found {
		if r.large == nil || len(r.large) >= maxRemembered {
			r.large = map[string]meter.Instant{}
		}
		r.large[member.counter.Name] = member.mark.At
	}
	return r.large[member.counter.Name] == member.mark.At
}
