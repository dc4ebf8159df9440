package redis

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/meter/state"
)

const (
	sweepPage  = 400
	renewEvery = time.Hour
)

// Sweep implements meter.Meter. It takes the bins in turn and, like Redis's own expiry, goes on while
// over a tenth of what it sees is dead.
func (m *Meter) Sweep(ctx context.Context, id string) (bool, error) {
	w := m.workspace(id)
	w.sweeping.Lock()
	defer w.sweeping.Unlock()
	bin, now := w.bin, m.Now().UnixMilli()
	page, err := m.client.Do(ctx, m.client.B().Hscan().Key(w.binKeys[bin]).Cursor(w.cursor).Count(sweepPage).Build()).AsScanEntry()
	if err != nil {
		return false, err
	}
	if w.cursor = page.Cursor; w.cursor == 0 {
		w.bin = (bin + 1) % bins
	}
	if len(page.Elements) > 0 && time.Since(w.renewed) > renewEvery {
		if err := w.start(ctx); err != nil {
			return false, err
		}
		w.renewed = time.Now()
	}

	return w.drop(ctx, bin, page.Elements, now-aheadBy)
}

// aheadBy is how far this machine's idea of the time may be ahead of Redis's, in milliseconds. A value
// is dropped only once it has been dead for that long.
const aheadBy = 1000

// drop deletes those of some fields of a bin that were dead at a time, and reports whether they were over
// a tenth.
func (w *workspace) drop(ctx context.Context, bin int, namesAndValues []string, now int64) (bool, error) {
	look := w.newCall()
	defer look.free()
	// A record is told by its runs, and then read whole.
	var dead [][]int
	for i := 0; i < len(namesAndValues); i += 2 {
		name, value := namesAndValues[i], namesAndValues[i+1]
		if scope, isRuns := strings.CutPrefix(name, runsField); isRuns {
			if gone, err := isDead("", value, now); gone || err != nil {
				dead = append(dead, []int{look.field(scope, bin), look.field(name, bin)})
			}
		} else if strings.HasPrefix(name, lateField) && (len(value) < lateMarkSize || numbers(value).int(0) <= now) {
			dead = append(dead, []int{look.field(name, bin)})
		} else if name != "" && name[0] >= 'A' && (len(value) < headSize || len(value)%8 != 0) {
			dead = append(dead, []int{look.field(name, bin), look.field(runsField+name, bin)})
		}
	}
	if look.ifStarted = true; len(dead) == 0 {
		return false, nil
	}
	if err := look.send(ctx, amendScript); err != nil {
		return false, unlessNotStarted(err)
	}

	c := w.newCall()
	defer c.free()
	for _, fields := range dead {
		gone, err := true, error(nil)
		if len(fields) == 2 {
			gone, err = isDead(look.value(fields[0]), look.value(fields[1]), now)
		}
		if err != nil {
			// What it counted is lost, so the quotas are rebuilt.
			w.report(guard.Bug(fmt.Errorf("dropping a record: %w", err)))
			c.flag("reset")
		}
		for i := 0; (gone || err != nil) && i < len(fields); i++ {
			c.field(look.fields[fields[i]].name, bin)
		}
	}
	if len(c.fields) == 0 {
		return false, nil
	}
	// Nothing is dropped if any of it has been written meanwhile, or if this machine's time is far ahead.
	c.from, c.ifStarted = now, true
	c.seal()
	names := make([]string, len(c.fields))
	for f := range c.fields {
		names[f] = c.fields[f].name
		c.expect(f, look.value(look.byName[names[f]]))
	}
	c.command("HDEL", w.binKeys[bin], names...)
	err := c.send(ctx, amendScript)
	return err == nil && c.status == done && len(names)*10 > len(namesAndValues)/2, unlessNotStarted(err)
}

func isDead(head, runs string, now int64) (bool, error) {
	var r state.Record
	err := parseRecord(&r, head, runs, new([]state.Entry))
	return r.Dead(now), err
}
