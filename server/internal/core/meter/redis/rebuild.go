package redis

import (
	"context"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// rebuild does Checkpoints or SetBases.
func (c *call) rebuild(ctx context.Context, ops []*meter.Op) error {
	taken := 0
	for _, op := range ops {
		// The script reads every field before it writes any, so each scope, and its family, needs a call
		// in which nothing else writes it.
		scope := op.Scopes[0]
		if c.works(scope.Name) || c.works(scope.Family) || !c.addScopes(op.Scopes[:1]) {
			break
		}
		c.work(c.opFields[taken]).needsRuns = true
		taken++
	}
	if c.flag("rebuilds"); ops[0].Verb == meter.Checkpoint {
		c.flag("checkpoints")
	}
	c.seal()
	for i, op := range ops[:taken] {
		f, period := &c.fields[c.scopes[i]], int64(0)
		for _, counter := range op.Scopes[0].Counters[:op.Counter+1] {
			period += int64(flag(counter.Kind == meter.Period))
		}
		c.writeScope(f)
		c.scopeBytes = appendNumbers(c.scopeBytes, period, int64(op.At), op.Base, op.BaseVersion)
		c.endScope(f)
	}
	if err := c.send(ctx, amendScript); err != nil {
		return err
	}
	c.explain(ops[:taken], func(i int, op *meter.Op) error {
		op.Outcome = c.Rebuild(op, c.record(c.opFields[i]))
		return nil
	})
	return nil
}

func (c *call) works(name string) bool {
	f, known := c.byName[name]
	return known && c.fields[f].worked
}

func (c *call) reset(ctx context.Context, op *meter.Op) error {
	c.flag("reset")
	err := c.send(ctx, amendScript)
	if err == nil {
		op.Result = meter.Result{Outcome: meter.Done, Time: c.Instant}
	}
	return err
}
