package admission

import (
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// prerequisites is what the meter has asked for before it will do some operations.
type prerequisites struct {
	// stale is the configuration version that the meter refused, if any.
	stale  int64
	lapsed []meter.Reservation
	bases  map[*meter.Op][]*baseJob

	staleErr, lapsedErr, basesErr error
}

func (p *prerequisites) add(op *meter.Op, plan *policy.Plan, subjects policy.Subjects) {
	switch op.Outcome {
	case meter.OldVersion:
		p.stale = max(p.stale, op.Version)
	case meter.Lapsed:
		p.lapsed = append(p.lapsed, *op.Held)
	case meter.NeedsBase:
		if p.bases == nil {
			p.bases = map[*meter.Op][]*baseJob{}
		}
		for _, place := range op.Bases {
			site := plan.SiteOf(op.Scopes[place.Scope])
			counter := site.Counters[place.Counter]
			p.bases[op] = append(p.bases[op], &baseJob{site: site, counter: counter, subject: subjects.Of(counter), again: op.Verb == meter.Settle})
		}
	}
}

// provide does what has been asked for.
func (s *Service) provide(ws *workspaceState, p *prerequisites) {
	if p.stale > 0 {
		p.staleErr = s.catchUp(ws, p.stale)
	}
	if len(p.lapsed) > 0 {
		p.lapsedErr = s.expire(ws, p.lapsed)
	}
	if len(p.bases) > 0 {
		var jobs []*baseJob
		for _, some := range p.bases {
			jobs = append(jobs, some...)
		}
		p.basesErr = s.awaitBases(ws, jobs)
	}
}

// errorOf returns the failure of an operation, or of what it was waiting for.
func (p *prerequisites) errorOf(op *meter.Op) error {
	switch op.Outcome {
	case meter.OldVersion:
		return p.staleErr
	case meter.Lapsed:
		return p.lapsedErr
	case meter.NeedsBase:
		err := p.basesErr
		for i := 0; err == nil && i < len(p.bases[op]); i++ {
			err = p.bases[op][i].err
		}
		return err
	}
	return op.Err
}
