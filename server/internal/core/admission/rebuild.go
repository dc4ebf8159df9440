package admission

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/merge"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

const (
	// rebuildWait is how long a request waits for a base. The work goes on for up to rebuildTimeout.
	rebuildWait    = 5 * time.Second
	rebuildTimeout = 2 * time.Minute
	// maxRemembered bounds each of the maps of rebuilds.
	maxRemembered = 20_000
)

var errRebuilding error = &fault.Error{Kind: fault.Unavailable, Code: "unavailable", Message: "A quota is being rebuilt from the ledger; try again."}

// baseJob asks for the base of one calendar counter: its usage from before its checkpoint.
type baseJob struct {
	site    *policy.Site
	counter *policy.Counter
	subject string
	// again says that a base which it has is out of date, since a request in it has been settled.
	again bool
	err   error
}

func (j *baseJob) name() string { return j.counter.Name + j.subject }

func (j *baseJob) op(verb meter.Verb, scope meter.Scope) *meter.Op {
	return &meter.Op{Verb: verb, Scopes: []meter.Scope{scope}, Counter: j.counter.Index}
}

// rebuilds is what a replica keeps of a workspace's rebuilding.
type rebuilds struct {
	sums merge.Merger[*baseJob]

	// flushing guards flushed, the latest mark for which the open reservations have been put in the ledger.
	flushing sync.Mutex
	flushed  meter.Mark

	mu sync.Mutex
	// large has, by counter, the checkpoints of the families that are too large to sum whole.
	large map[string]meter.Instant
	// failed has the jobs for Settles that could not be done, which the reaper tries again.
	failed map[string]baseJob
}

// awaitBases has jobs done, merged with those of other callers. Unless it returns an error, each job
// then has its own.
func (s *Service) awaitBases(ws *workspaceState, jobs []*baseJob) error {
	done := make(chan error, 1)
	go func() {
		err := ws.rebuilds.sums.Do(jobs)
		if errors.Is(err, merge.ErrFull) {
			err = fault.ErrOverloaded
		}
		ws.rebuilds.remember(jobs, err)
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(max(rebuildWait, s.MeterTimeout)):
		return errRebuilding
	}
}

func (r *rebuilds) remember(jobs []*baseJob, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, job := range jobs {
		if job.again && (err != nil || job.err != nil) && len(r.failed) < maxRemembered {
			if r.failed == nil {
				r.failed = map[string]baseJob{}
			}
			r.failed[job.name()] = baseJob{site: job.site, counter: job.counter, subject: job.subject, again: true}
		}
	}
}

// retryBases does the failed jobs again. Their Settles are in the ledger, and may never be retried.
func (s *Service) retryBases(ws *workspaceState) error {
	ws.rebuilds.mu.Lock()
	var jobs []*baseJob
	for _, job := range ws.rebuilds.failed {
		jobs = append(jobs, &job)
	}
	ws.rebuilds.failed = nil
	ws.rebuilds.mu.Unlock()
	if len(jobs) == 0 {
		return nil
	}
	return s.awaitBases(ws, jobs)
}

// waiveBases makes sure that counters whose bases cannot be had at least have their checkpoints.
func (s *Service) waiveBases(ws *workspaceState, jobs []*baseJob) error {
	// The jobs themselves may still be in use.
	copies := make([]*baseJob, len(jobs))
	for i, job := range jobs {
		copies[i] = &baseJob{site: job.site, counter: job.counter, subject: job.subject}
	}
	_, err := checkpoint(ws, copies)
	return err
}

// rebuilding is a counter that one or more jobs ask for, with its checkpoint.
type rebuilding struct {
	baseJob
	asked []*baseJob
	mark  meter.Mark
	// family is the checkpoint of its family, if it has one.
	family *meter.Op
}

// sumBases brings calendar counters up to date from the ledger.
//
// The meter gives each a checkpoint, and counts every request that is admitted from then on. Those
// before it are summed here, once the open ones have been put in the ledger with their estimates. When
// one of them is settled later, the sum is taken again. No request is in both parts, or in neither,
// and any number of replicas can do this at once.
func (s *Service) sumBases(ctx context.Context, ws *workspaceState, jobs []*baseJob) error {
	all, err := checkpoint(ws, jobs)
	if err != nil {
		return err
	}
	all = slices.DeleteFunc(all, func(r *rebuilding) bool { return r.mark.At == 0 || r.mark.HasBase && !r.again })
	for _, r := range all {
		if err := s.flush(ctx, ws, r.mark); err != nil {
			return err
		}
	}
	s.rebuilds.Add(int64(len(all)))
	s.sumFamilies(ctx, ws, all)
	s.sumEach(ctx, ws, all)
	return nil
}

// checkpoint gives the jobs' counters their checkpoints, their families' first.
func checkpoint(ws *workspaceState, jobs []*baseJob) ([]*rebuilding, error) {
	byName, families := map[string]*rebuilding{}, map[string]*meter.Op{}
	for _, job := range jobs {
		r := byName[job.name()]
		if r == nil {
			r = &rebuilding{baseJob: baseJob{site: job.site, counter: job.counter, subject: job.subject}}
			byName[job.name()] = r
		}
		r.asked, r.again = append(r.asked, job), r.again || job.again
		if job.subject != "" && !job.counter.Personal {
			if families[job.counter.Name] == nil {
				families[job.counter.Name] = job.op(meter.Checkpoint, meter.Scope{Name: job.site.Family, Shape: job.site.Shape})
			}
			r.family = families[job.counter.Name]
		}
	}
	// A scope's counters need a call each, so this order makes the fewest.
	all := slices.SortedFunc(maps.Values(byName), func(a, b *rebuilding) int { return cmp.Compare(a.counter.Index, b.counter.Index) })
	ops := make([]*meter.Op, len(all))
	for i, r := range all {
		ops[i] = r.op(meter.Checkpoint, r.site.For(r.subject))
	}
	if err := ws.doAll(slices.Collect(maps.Values(families))...); err != nil {
		return nil, err
	}
	if err := doInPages(ws, ops); err != nil {
		return nil, err
	}
	for i, r := range all {
		r.mark = ops[i].Mark
		r.fail(ops[i].Err)
	}
	return all, nil
}

func (r *rebuilding) fail(err error) {
	for _, job := range r.asked {
		if err != nil {
			job.err = err
		}
	}
}

// doInPages keeps each call short enough for its timeout.
func doInPages(ws *workspaceState, ops []*meter.Op) error {
	for page := range slices.Chunk(ops, 256) {
		if err := ws.do(page...); err != nil {
			return err
		}
	}
	return nil
}

// flush puts the open reservations in the ledger. One flush serves every checkpoint of the same epoch
// and of no newer configuration, since the meter admits nothing to such a counter before its checkpoint.
func (s *Service) flush(ctx context.Context, ws *workspaceState, mark meter.Mark) error {
	r := &ws.rebuilds
	r.flushing.Lock()
	defer r.flushing.Unlock()
	if r.flushed.Epoch == mark.Epoch && r.flushed.LeastVersion >= mark.LeastVersion {
		return nil
	}
	err := s.Meter.Scan(ctx, ws.id, func(open []meter.Reservation) error {
		_, err := s.recordEstimates(ws, open, ledger.Open)
		return err
	})
	if err == nil {
		r.flushed = mark
	}
	return meterError(err)
}
