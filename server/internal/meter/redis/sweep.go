package redis

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/guard"
	"github.com/weir-limits/weir/server/internal/meter/state"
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

	c := w.newCall()
	defer c.free()
	var names, values []string
	for i := 0; i < len(page.Elements); i += 2 {
		name, value := page.Elements[i], page.Elements[i+1]
		dead, err := isDead(name, value, now)
		if err != nil {
			// What it counted is lost, so the quotas are rebuilt.
			w.report(guard.Bug(fmt.Errorf("dropping a record: %w", err)))
			c.flag("reset")
		}
		if (dead || err != nil) && c.field(name, bin) == len(names) {
			names, values = append(names, name), append(values, value)
		}
	}
	if len(names) == 0 {
		return false, nil
	}
	// Nothing is dropped if any of it has been written meanwhile, or if this machine's time is ahead.
	c.from, c.ifStarted = now-aheadBy, true
	c.seal()
	for f, value := range values {
		c.expect(f, value)
	}
	c.command("HDEL", w.binKeys[bin], names...)
	err = c.send(ctx, amendScript)
	return err == nil && c.status == done && len(names)*10 > len(page.Elements)/2, unlessNotStarted(err)
}

// aheadBy is how far this machine's idea of the time may be ahead of Redis's, in milliseconds. A value
// is dropped only once it has been dead for that long.
const aheadBy = 1000

func isDead(name, value string, now int64) (bool, error) {
	switch now -= aheadBy; {
	case name == marker || strings.HasPrefix(name, reservationField):
		return false, nil
	case strings.HasPrefix(name, lateField):
		return len(value) != 8 || numbers(value).int(0) <= now, nil
	case strings.HasPrefix(name, logField):
		return len(value) < logHeader || int64(little(value[:logHeader]))+time.Minute.Milliseconds() <= now, nil
	}
	var r state.Record
	err := parseRecord(&r, value)
	return r.Dead(now), err
}
