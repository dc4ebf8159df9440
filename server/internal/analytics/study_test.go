package analytics

import (
	"testing"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/admission"
	"github.com/weir-limits/weir/server/internal/ledger"
	"github.com/weir-limits/weir/server/internal/meter"
	"github.com/weir-limits/weir/server/internal/policy"
)

func keyLimit(t *testing.T, kind weirv1.LimitType, unit weirv1.LimitUnit, span int64) admission.Reading {
	limits, err := policy.ParseLimits("", []*weirv1.Limit{{Type: kind, Unit: unit, Threshold: new(int64(100))}})
	must(t, err)
	counter := &policy.Counter{Counter: meter.Counter{Span: span}, Scope: &policy.Scope{Kind: policy.KeyScope, ID: "k"}}
	return admission.Reading{Counter: counter, Rule: &policy.Rule{Limit: limits[0]}}
}

func TestASearchOfTheBusiestTimesSaysWhetherItsPeakIsExact(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *Service) {
		// Each of ten hours has six requests, ten minutes apart. One also has four in one second.
		start := noon.UnixMicro()
		var entries []*ledger.Entry
		add := func(at int64) {
			id := ledger.ID{Workspace: "w", Admitted: start + at, Nonce: int64(len(entries))}
			entries = append(entries, &ledger.Entry{ID: id, Key: "k", Outcome: ledger.Outcome{Status: ledger.Settled, Ended: id.Admitted/1000 + 2000}})
		}
		for i := range int64(60) {
			add(i * 10 * ledger.Minute)
		}
		limits := []admission.Reading{
			keyLimit(t, weirv1.LimitType_LIMIT_TYPE_REQUEST, weirv1.LimitUnit_LIMIT_UNIT_SECOND, 1000),
			keyLimit(t, weirv1.LimitType_LIMIT_TYPE_REQUEST, weirv1.LimitUnit_LIMIT_UNIT_MINUTE, 60_000),
			keyLimit(t, weirv1.LimitType_LIMIT_TYPE_CONCURRENT_REQUEST, 0, 0),
		}
		// Once the spike exceeds a whole quiet hour, no quiet hour can hide a higher one.
		for _, spike := range []int64{4, 8} {
			for range 4 {
				add(7*ledger.Hour + 5*ledger.Minute)
			}
			must(t, s.Ledger.Record(entries))
			st := s.study(t.Context(), Query{Query: ledger.Query{Workspace: "w", From: start - 1, Until: start + ledger.Day}})
			for _, limit := range limits {
				peak, exact := st.peak(limit)
				if peak != spike || exact != (spike == 8 && limit.Rule.IsRate()) || st.err != nil {
					t.Errorf("%s with a spike of %d: got %d, exact %v, %v", limit.Rule.Name, spike, peak, exact, st.err)
				}
			}
		}
	})
}

func TestAYearsHoursAreSearchedInAFewQueries(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *Service) {
		// Each of ten hours has one request, and the eighth has three.
		var entries []*ledger.Entry
		for i, hour := range []int64{0, 1, 2, 3, 4, 5, 6, 7, 7, 7, 8, 9} {
			id := ledger.ID{Workspace: "w", Admitted: noon.UnixMicro() + hour*ledger.Hour + int64(i)*4*ledger.Minute, Nonce: int64(i)}
			entries = append(entries, &ledger.Entry{ID: id, Key: "k", Outcome: ledger.Outcome{Status: ledger.Settled, Ended: id.Admitted / 1000}})
		}
		must(t, s.Ledger.Record(entries))
		limit := keyLimit(t, weirv1.LimitType_LIMIT_TYPE_REQUEST, weirv1.LimitUnit_LIMIT_UNIT_HOUR, 0)
		inUTC, err := policy.ParseRules(nil)
		must(t, err)
		limit.Rule.Owner = &policy.Scope{Rules: inUTC}
		for _, thorough := range []bool{false, true} {
			st := s.study(t.Context(), Query{Query: ledger.Query{Workspace: "w", From: noon.UnixMicro() - 365*ledger.Day, Until: noon.UnixMicro() + ledger.Day}})
			st.thorough = thorough
			if peak, exact := st.peak(limit); peak != 3 || !exact || len(st.known) > 8 || st.err != nil {
				t.Errorf("thorough %v: got %d, exact %v, in %d queries, %v", thorough, peak, exact, len(st.known), st.err)
			}
		}
	})
}
