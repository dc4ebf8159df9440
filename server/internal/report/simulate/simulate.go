// Package simulate answers "what if": it streams the ledger through a replay under today's configuration
// and under a proposal, and sums up how the two differ. It changes nothing.
package simulate

import (
	"context"
	"errors"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/report/analytics"
	"github.com/weir-limits/weir/server/internal/store"
)

const (
	// maxRunning bounds a replica's simulations. One workspace can have two of them.
	maxRunning    = 3
	progressEvery = time.Second
	// leastWarmUp is longer than any rate limit remembers, and as long as a usual lease.
	leastWarmUp = 5 * ledger.Minute
	// hourlyRollUps is how far back the ledger has hourly sums of every kind.
	hourlyRollUps = 47 * ledger.Hour
)

// The bounds that can stop a simulation early.
const (
	outOfTime   = "max_seconds"
	outOfMemory = "memory"
)

// Service runs simulations.
type Service struct {
	// MaxSize bounds the counters, sums and open requests that one simulation holds.
	MaxSize int

	admission *admission.Service
	analytics *analytics.Service
	turns     *store.Turns
}

// New returns a service.
func New(admissions *admission.Service, reports *analytics.Service) *Service {
	return &Service{MaxSize: 1_000_000, admission: admissions, analytics: reports, turns: store.NewTurns(maxRunning)}
}

// Question is a checked request for a simulation.
type Question struct {
	Today, Proposed *catalog.Workspace
	// From and Until bound the time of admission, in Unix microseconds, Until excluded.
	From, Until int64
	// Listed is the most entries in each list of the answer.
	Listed int
	// Within is when to stop and answer for the requests so far. It includes the wait for a turn.
	Within time.Duration
	// Progress is called at the start, and then about once a second. An error from it ends the simulation.
	Progress func(*weirv1.SimulationProgress) error
}

// Run answers a question, unless ctx ends first.
func (s *Service) Run(ctx context.Context, q Question) (*weirv1.SimulateConfigResponse, error) {
	bounded, cancel := context.WithTimeout(ctx, q.Within)
	defer cancel()
	var r *run
	err := s.turns.Do(bounded, q.Today.ID, func() error {
		r = &run{Service: s, Question: q, tally: newTally(q.Proposed, q.From)}
		return r.replay(bounded)
	})
	switch {
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case r == nil:
		return nil, fault.ErrOverloaded
	case errors.Is(err, errTooLarge):
		return r.answer(outOfMemory), nil
	case err != nil && bounded.Err() != nil:
		return r.answer(outOfTime), nil
	case err != nil:
		return nil, err
	}
	return r.answer(""), nil
}

var errTooLarge = errors.New("the simulation holds too many counters")

// run is one simulation.
type run struct {
	*Service
	Question
	*tally
	// lacksOpen says that the open requests could not all be listed.
	lacksOpen bool
}

func (r *run) replay(ctx context.Context) error {
	book, workspace := r.admission.Ledger, r.Today.ID
	kept, err := book.KeptSince(ctx, workspace)
	if err != nil {
		return err
	}
	r.From = min(max(r.From, kept), r.Until)
	r.reached = r.From
	if err := fault.First(r.tell(), r.countDenied(ctx)); err != nil {
		return err
	}

	// Rows are replayed from a time at which the roll-ups have every sum, so that no base reads rows.
	step := ledger.Hour
	if r.admission.Meter.Now().UnixMicro()-r.From > hourlyRollUps {
		step = ledger.Day
	}
	first := max(kept, ledger.Floor(max(0, r.From-leastWarmUp), step))
	replay := r.admission.NewReplay(r.Today, r.Proposed, first, r.From, r.add)
	if err := r.stream(ctx, replay, first); err != nil {
		return err
	}
	if err := replay.Finish(ctx); err != nil {
		return err
	}
	r.reached = r.Until
	return nil
}

// countDenied finds how many requests the range lacks because they were denied.
func (r *run) countDenied(ctx context.Context) error {
	limits, err := r.analytics.DenialsByLimit(ctx, analytics.Query{Query: ledger.Query{Workspace: r.Today.ID, From: r.From, Until: r.Until}})
	for _, limit := range limits {
		r.result.DeniedAtTheTime += limit.Denials
	}
	return err
}

func (r *run) tell() error {
	r.mu.Lock()
	requests, reached := r.result.Requests, r.reached
	r.mu.Unlock()
	percent := 100 * (reached - r.From) / max(1, r.Until-r.From)
	return r.Progress(&weirv1.SimulationProgress{Requests: requests, Time: timestampAt(reached), Percent: int32(percent)})
}

func (r *run) answer(stoppedBy string) *weirv1.SimulateConfigResponse {
	answer := r.sumUp(r.Listed)
	answer.StartTime, answer.EndTime = timestampAt(r.From), timestampAt(r.reached)
	if stoppedBy != "" {
		answer.StoppedBy = &stoppedBy
	}
	answer.Caveats = r.caveats(answer)
	return answer
}

func timestampAt(micros int64) *timestamppb.Timestamp {
	return timestamppb.New(time.UnixMilli(micros / 1000))
}
