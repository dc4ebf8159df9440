package admission

import (
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/meter"
	"github.com/weir-limits/weir/server/internal/policy"
)

// rebuildWait is how long a request waits for a quota to be rebuilt. The rebuilding goes on after.
const rebuildWait = 5 * time.Second

var errRebuilding error = &fault.Error{Kind: fault.Unavailable, Code: "unavailable", Message: "A quota is being rebuilt from the ledger; try again."}

// chores is what the meter has asked for before it will decide some operations.
type chores struct {
	// stale is the configuration version that the meter refused, if any.
	stale    int64
	lapsed   []meter.Reservation
	families map[string]*unbuilt

	staleErr, lapsedErr error
}

type unbuilt struct {
	counter *policy.Counter
	subject string
	err     error
}

func (c *chores) add(op *meter.Op, plan *policy.Plan, subjects policy.Subjects) {
	switch op.Outcome {
	case meter.OldVersion:
		c.stale = max(c.stale, op.Version)
	case meter.Lapsed:
		c.lapsed = append(c.lapsed, *op.Held)
	case meter.Unbuilt:
		if c.families == nil {
			c.families = map[string]*unbuilt{}
		}
		counter := plan.CounterOf(op.Counters[op.Blocker.Counter])
		c.families[counter.Family] = &unbuilt{counter: counter, subject: subjects.Of(counter)}
	}
}

func (s *Service) doChores(sp *space, c *chores) {
	if c.stale > 0 {
		c.staleErr = s.catchUp(sp, c.stale)
	}
	if len(c.lapsed) > 0 {
		c.lapsedErr = s.expire(sp, c.lapsed)
	}
	if len(c.families) == 0 {
		return
	}
	running := make(map[*unbuilt]<-chan singleflight.Result, len(c.families))
	for name, family := range c.families {
		counter, subject := family.counter, family.subject
		running[family] = sp.rebuilds.DoChan(name, func() (any, error) { return nil, s.rebuild(sp, counter, subject) })
	}
	deadline := time.Now().Add(max(rebuildWait, s.MeterTimeout))
	for family, done := range running {
		select {
		case result := <-done:
			family.err = result.Err
		case <-time.After(time.Until(deadline)):
			family.err = errRebuilding
		}
	}
}

// errorOf returns the failure of the chore that an operation was waiting for.
func (c *chores) errorOf(op *meter.Op) error {
	switch op.Outcome {
	case meter.OldVersion:
		return c.staleErr
	case meter.Lapsed:
		return c.lapsedErr
	case meter.Unbuilt:
		return c.families[op.Counters[op.Blocker.Counter].Family].err
	}
	return nil
}
