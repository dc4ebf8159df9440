package analytics

import (
	"cmp"
	"context"
	"database/sql"
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// leadingSubjects is how many of a cause's subjects are named.
const leadingSubjects = 3

// A Cause is one limit at one size, or one other reason for a denial.
type Cause struct {
	Code, Reason, Layer, Counter string
	// ScopeID is empty for a limit that each end user or address has.
	ScopeID string
	// These three are as in Facts.
	Limit      int64
	Unit       weirv1.LimitUnit
	LimitModel string
	// Key, or for a caller without one Group, says whose requests a cause without a layer denied.
	Key, Group string
}

// CauseHits counts the denials of a cause.
type CauseHits struct {
	Cause
	Denials int64
	// Last is in Unix microseconds.
	Last int64
	// Model is set if all of them asked for one.
	Model string
	// Subjects counts the end users or addresses whose own limit it is, or the models that were refused.
	// Leading has the most denied of them.
	Subjects int64
	Leading  []SubjectHits
}

// SubjectHits counts the denials of one subject of a cause. Group is one that it was denied in.
type SubjectHits struct {
	ID, Group string
	Denials   int64
}

// Causes returns what has denied the requests that a query selects, the most frequent first.
func (s *Service) Causes(ctx context.Context, q Query) (all []*CauseHits, _ error) {
	byCause := map[Cause]*CauseHits{}
	err := s.each(ctx, "causes", q, func(rows *sql.Rows) error {
		var cause Cause
		var subject SubjectHits
		var model string
		var last int64
		if err := rows.Scan(&cause.Code, &cause.Reason, &cause.Layer, &cause.Counter, &cause.Limit, &cause.Unit, &cause.LimitModel, &cause.ScopeID,
			&cause.Key, &cause.Group, &subject.ID, &model, &subject.Group, &subject.Denials, &last); err != nil {
			return err
		}
		if cause.Layer == "end_user" || cause.Layer == "ip" {
			subject.ID, cause.ScopeID = cause.ScopeID, ""
		}
		hits := byCause[cause]
		if hits == nil {
			hits = &CauseHits{Cause: cause, Model: model}
			byCause[cause], all = hits, append(all, hits)
		}
		hits.add(subject, model, last)
		return nil
	})
	slices.SortStableFunc(all, func(a, b *CauseHits) int {
		return cmp.Or(cmp.Compare(b.Denials, a.Denials), cmp.Compare(b.Last, a.Last))
	})
	return all, err
}

func (h *CauseHits) add(subject SubjectHits, model string, last int64) {
	if h.Denials, h.Last = h.Denials+subject.Denials, max(h.Last, last); model != h.Model {
		h.Model = ""
	}
	if subject.ID == "" {
		return
	}
	h.Subjects, h.Leading = h.Subjects+1, append(h.Leading, subject)
	slices.SortStableFunc(h.Leading, func(a, b SubjectHits) int { return cmp.Compare(b.Denials, a.Denials) })
	h.Leading = h.Leading[:min(len(h.Leading), leadingSubjects)]
}
