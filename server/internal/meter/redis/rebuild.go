package redis

import (
	"context"

	"github.com/weir-limits/weir/server/internal/meter"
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
		period := int64(0)
		for i := range scope.Counters[:op.Counter+1] {
			if scope.Counters[i].Kind == meter.Period {
				period++
			}
		}
		c.work(c.opFields[taken]).sums = [verbNumbers]int64{period, int64(op.At), op.Base, op.BaseVersion}
		taken++
	}
	if ops[0].Verb == meter.Checkpoint {
		c.flag("checkpoints")
	}
	c.seal()
	for _, f := range c.scopes {
		c.writeScope(&c.fields[f])
	}
	if err := c.send(ctx, rebuildScript); err != nil {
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
	return known && c.fields[f].number > 0
}

func (c *call) reset(ctx context.Context, op *meter.Op) error {
	c.flag("reset")
	err := c.send(ctx, amendScript)
	if err == nil {
		op.Result = meter.Result{Outcome: meter.Done, Time: c.Instant}
	}
	return err
}
