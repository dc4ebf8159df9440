// Package redis is the meter that replicas share. A Lua script decides and changes, atomically, and
// returns the records as it found them. Go does the rest: it sums a call by scope beforehand, and
// afterwards runs the state package on those records to fill in each operation's result.
// docs/meter.md has the keys and their formats.
package redis

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// Meter implements meter.Meter.
type Meter struct {
	// Machine is this machine's clock, and may be replaced before the first call. It runs on evenly
	// when the time of day is set, so that only Redis's time can end a lease or a period.
	Machine func() time.Time
	// Log, which may be replaced before the first call, is told of stored values that had to be dropped.
	Log *slog.Logger

	client rueidis.Client
	prefix string
	clock  func() time.Time
	// offset is the meter's clock less this machine's, in microseconds.
	offset     atomic.Int64
	floor      meter.Floor
	notify     atomic.Pointer[func(workspace, scope string)]
	workspaces sync.Map
}

// New returns a meter whose keys begin with prefix. Time comes from Redis unless clock is set.
func New(client rueidis.Client, prefix string, clock func() time.Time) *Meter {
	start := time.Now()
	steady := func() time.Time { return start.Add(time.Since(start)) }
	return &Meter{Machine: steady, Log: slog.Default(), client: client, prefix: prefix, clock: clock}
}

// source reads the clock that the floor runs by.
func (m *Meter) source() time.Time {
	if m.clock != nil {
		return m.clock()
	}
	return m.Machine()
}

// Now implements meter.Meter.
func (m *Meter) Now() time.Time {
	reading := m.source()
	if m.clock != nil {
		return time.UnixMilli(m.floor.Raise(meter.InstantOf(reading), reading).Millis())
	}
	return reading.Add(time.Duration(m.offset.Load()) * time.Microsecond)
}

// NotBefore implements meter.Meter.
func (m *Meter) NotBefore(passed meter.Instant) {
	if reading := m.source(); passed > m.floor.At(reading) {
		m.floor.Raise(passed, reading)
	}
}

// observe corrects the offset so that a time that Redis gave lies within the call that fetched it.
func (m *Meter) observe(sent time.Time, told meter.Instant) {
	const tick = 1000
	m.floor.Raise(told, m.source())
	least, most := int64(told)-m.Machine().UnixMicro(), int64(told)+tick-sent.UnixMicro()
	if offset := m.offset.Load(); offset < least || offset > most {
		m.offset.Store(min(max(offset, least), most))
	}
}

// Do implements meter.Meter.
func (m *Meter) Do(ctx context.Context, id string, ops []*meter.Op) error {
	for _, op := range ops {
		op.Outcome = 0
	}
	return m.workspace(id).runs(ctx, ops, nil)
}

// runs cuts operations into runs of one verb, and does each.
func (w *workspace) runs(ctx context.Context, ops []*meter.Op, seen sightings) error {
	for len(ops) > 0 {
		run := ops[:min(len(ops), maxOps)]
		if other := slices.IndexFunc(run, func(op *meter.Op) bool { return op.Verb != ops[0].Verb }); other > 0 {
			run = run[:other]
		}
		if err := w.isolate(ctx, run, seen); err != nil {
			return err
		}
		ops = ops[len(run):]
	}
	return nil
}

// isolate does operations of one verb. If a bug stops them, it tries each by itself, so that only
// those that cause it fail.
func (w *workspace) isolate(ctx context.Context, ops []*meter.Op, seen sightings) error {
	err := guard.Catch(func() error { return w.do(ctx, ops, seen) })
	if !guard.IsBug(err) {
		return err
	}
	if len(ops) == 1 {
		ops[0].Result = meter.Result{Outcome: meter.Failed, Err: err}
		return nil
	}
	for i, op := range ops {
		if op.Outcome != 0 {
			continue
		}
		if err := w.isolate(ctx, ops[i:i+1], seen); err != nil {
			return err
		}
	}
	return nil
}

// do makes calls until each operation has its outcome. A call takes as many from the front as it can,
// and may leave some of those for the next.
func (w *workspace) do(ctx context.Context, ops []*meter.Op, seen sightings) (err error) {
	for len(ops) > 0 && err == nil {
		c := w.newCall()
		switch ops[0].Verb {
		case meter.Admit, meter.Read:
			err = c.admit(ctx, ops)
		case meter.Checkpoint, meter.SetBase:
			err = c.rebuild(ctx, ops)
		case meter.Reset:
			err = c.reset(ctx, ops[0])
		default:
			err = c.amend(ctx, ops, &seen)
		}
		c.free()
		var left []*meter.Op
		for _, op := range ops {
			if op.Outcome == 0 {
				left = append(left, op)
			}
		}
		ops = left
	}
	return err
}

// Check implements meter.Meter. A Redis that is full, or is a replica, refuses the script at once.
func (m *Meter) Check(ctx context.Context, id string) error {
	c := m.workspace(id).newCall()
	defer c.free()
	return c.send(ctx, admitScript)
}

func (w *workspace) report(err error) {
	w.Log.Error("Passing over a value in Redis", "workspace", w.id, "error", err)
}

// isScriptBug tells a script's own error from a refusal by Redis, which begins with a code.
func isScriptBug(err error) bool {
	refusal, ok := rueidis.IsRedisErr(err)
	if !ok {
		return false
	}
	code, _, _ := strings.Cut(refusal.Error(), " ")
	return strings.Contains(refusal.Error(), "user_script") && (code == "ERR" || code != strings.ToUpper(code))
}
