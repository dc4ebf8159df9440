package analytics

import (
	"context"
	"database/sql"
	"encoding/json"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// hit is a row of events that names a limit.
type hit struct {
	ledger.Entry
	layer, scopeID, counter string
	threshold, times, asked int64
	soft                    bool
	// unit is unspecified in an event of format 1.
	unit weirv1.LimitUnit
}

// turnedAway sums what a hard limit denied, queued or sent to another model, in the limit's own terms.
type turnedAway struct {
	// most is the most of one counter in one of a quota's periods, or else in two minutes in a row, since events
	// have no finer time.
	most int64
	// size is the largest at which the limit did so.
	size   int64
	levels map[cell]level
	// sizes has those of the scope's other limits with the same counter name.
	sizes map[int64]bool
}

// countHits gives each limit the events that name it at its present size, and what it turned away at any. The
// query's only filter is Within.
func (s *Service) countHits(ctx context.Context, q Query, advice []Advice) error {
	shared, personal, layers := demands[*Advice]{}, demands[*Advice]{}, map[string]string{}
	for i := range advice {
		if a := &advice[i]; a.Counter.Subject == policy.Everyone {
			shared.add(a.demand, a)
		} else {
			personal.add(a.demand, a)
			layers[a.Layer] = a.Layer
		}
	}
	var h hit
	var named []*Advice
	scan := func(rows *sql.Rows) error {
		err := rows.Scan(&h.Admitted, &h.layer, &h.scopeID, &h.counter, &h.threshold, &h.unit, &h.soft, &h.Group, &h.GroupPath, &h.Key, &h.User, &h.Model, &h.times, &h.asked)
		if err != nil || !q.Matches(&h.Entry) {
			return err
		}
		// No other layer's limit looks at these two.
		h.EndUser, h.IP, named = h.scopeID, h.scopeID, named[:0]
		for _, a := range shared[h.scopeID] {
			if a.isNamedBy(&h) {
				named = append(named, a)
			}
		}
		personal.each(&h.Entry, func(name string, a *Advice) {
			if h.layer == a.Layer && h.counter == a.Rule.Name && h.soft == a.Rule.Soft && a.demand.isUnder(name, &h.Entry) && a.demand.binds(&h.Entry) {
				named = append(named, a)
			}
		})
		for _, a := range named {
			if h.unit != a.Rule.Unit && h.unit != weirv1.LimitUnit_LIMIT_UNIT_UNSPECIFIED {
				continue
			}
			if h.threshold == a.Rule.Amount {
				a.Hits += h.times
			}
			if !h.soft && (h.threshold == a.Rule.Amount || a.hadSize(&h)) {
				a.turnAway(&h)
			}
		}
		return nil
	}
	// A list of texts can be written.
	ids, _ := json.Marshal(slices.AppendSeq([]string{}, maps.Keys(shared)))
	statement := strings.Replace(s.queries.Get("hits"), "{listed}", s.queries.Get("listed"), 1)
	return fault.Down("database", s.DB.Report(ctx, q.Workspace, scan, statement,
		q.Workspace, ledger.Floor(q.From, ledger.Minute), q.Until, string(ids), layers["end_user"], layers["ip"]))
}

// isNamedBy reports whether a hit on the limit's scope, or on an heir, is of this shared limit at some size.
func (a *Advice) isNamedBy(h *hit) bool {
	d := a.demand
	if h.counter != a.Rule.Name || h.soft != a.Rule.Soft {
		return false
	}
	if h.scopeID != a.Counter.Scope.ID {
		return h.scopeID == h.Group && d.selects(&h.Entry) && d.binds(&h.Entry)
	}
	// The name alone settles it for a counter of every model, even in a folded row.
	return h.layer == a.Layer && (a.Counter.Model == "" || d.selects(&h.Entry) && d.binds(&h.Entry))
}

// hadSize reports whether the size that a hit names was an earlier one of the limit, and is not another limit's. A
// hit does not say which policy limited an end user, and one of format 1 does not say which period a budget had.
func (a *Advice) hadSize(h *hit) bool {
	if a.Counter.Subject != policy.Everyone || a.Rule.IsBudget() && h.unit != a.Rule.Unit {
		return false
	}
	if a.turnedAway.sizes == nil {
		a.turnedAway.sizes = map[int64]bool{}
		scopes, w := []*policy.Scope{a.Counter.Scope}, a.demand.w
		if g := w.AnyGroup(a.Counter.Scope.ID); g != nil {
			scopes = w.Lineage(g).Groups
		}
		for _, id := range a.demand.usage.Groups {
			if heir := w.AnyGroup(id); heir != nil {
				scopes = append(scopes, heir.Scope)
			}
		}
		for _, scope := range scopes {
			for _, limit := range limitsOf(scope) {
				a.turnedAway.sizes[limit.Amount] = a.turnedAway.sizes[limit.Amount] || limit.Name == a.Rule.Name
			}
		}
	}
	return h.threshold > 0 && !a.turnedAway.sizes[h.threshold]
}

// limitsOf returns every limit that a scope declares, on any model.
func limitsOf(scope *policy.Scope) []*policy.Limit {
	all := scope.Declared()
	for _, limits := range scope.Models {
		all = append(all, limits...)
	}
	return all
}

func (a *Advice) turnAway(h *hit) {
	away := &a.turnedAway
	if away.levels == nil {
		away.levels = map[cell]level{}
	}
	at, _ := a.demand.counterOf(&h.Entry)
	l := away.levels[at]
	switch {
	case h.Admitted < l.end:
	case a.Rule.IsCalendar():
		_, end := a.Rule.PeriodAt(time.UnixMicro(h.Admitted))
		l = level{end: end.UnixMicro()}
	case h.Admitted == l.end:
		l = level{end: h.Admitted + ledger.Minute, before: l.amount}
	default:
		l = level{end: h.Admitted + ledger.Minute}
	}
	// A request may use more than it asks for, and an event of format 1 does not say what it asked for. So each
	// counts as no less than the mean of those that were admitted.
	amount := whole(math.Ceil(float64(max(a.amount, 1))/float64(max(a.Requests, 1))) * float64(h.times))
	if !a.Rule.IsConcurrency() {
		amount = max(amount, h.asked)
	}
	l.amount = plus(l.amount, amount)
	away.levels[at], away.most, away.size = l, max(away.most, plus(l.amount, l.before)), max(away.size, h.threshold)
}
