package redis

import (
	"strings"

	"github.com/redis/rueidis"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/state"
)

// reply is what the script found.
type reply struct {
	status string
	shared
	stored, results []rueidis.RedisMessage
	// runsRead has the runs that the script opened, by the place of their head.
	runsRead map[int]string

	// records has the parsed record of each field, once it is asked for.
	records []*state.Record
	pool    []*state.Record
	used    int
	entries []state.Entry
	loaded  []*state.Record
}

// The statuses of a reply.
const (
	done = "done"
	// undone means that something is not as the call expects.
	undone = "undone"
	// leases means that the slots of ended leases must be released first.
	leases = "leases"
	// missing and unready mean that the workspace must be started.
	missing, unready = "missing", "unready"
)

func (c *call) receive(message rueidis.RedisMessage) error {
	parts, err := message.ToArray()
	if err != nil {
		return guard.Bug(err)
	}
	if c.status = text(&parts[0]); len(parts) == 1 {
		return nil
	}
	if c.shared, err = parseShared([]byte(text(&parts[1]))); err != nil {
		return guard.Bug(err)
	}
	c.Family = func(name string) *state.Record { return c.record(c.byName[runsField+name]) }
	c.stored, c.results = list(&parts[2]), list(&parts[4])
	read := list(&parts[3])
	for i := 0; i < len(read); i += 2 {
		place, _ := read[i].ToInt64()
		c.runsRead[int(place)] = text(&read[i+1])
	}
	c.records = append(c.records[:0], make([]*state.Record, len(c.fields))...)
	return nil
}

// text is empty for a nil.
func text(message *rueidis.RedisMessage) string {
	if message.IsNil() {
		return ""
	}
	value, _ := message.ToString()
	return value
}

func list(message *rueidis.RedisMessage) []rueidis.RedisMessage {
	items, _ := message.ToArray()
	return items
}

// value is what a field held before the script ran, or empty.
func (c *call) value(f int) string { return text(&c.stored[c.fields[f].place-1]) }

// record returns a scope's record as the script found it. Changes to it last until the call is freed.
func (c *call) record(f int) *state.Record {
	if c.records[f] != nil {
		return c.records[f]
	}
	if c.used == len(c.pool) {
		c.pool = append(c.pool, state.NewRecord())
	}
	r, scope := c.pool[c.used], &c.fields[f]
	*r = state.Record{Windows: r.Windows[:0], Periods: r.Periods[:0], Gauges: r.Gauges[:0], Bursts: r.Bursts[:0]}
	head, runs := c.value(f), c.runsRead[scope.place]
	switch {
	case strings.HasPrefix(scope.name, runsField):
		head, runs = "", head
	case scope.runs > 0:
		runs = c.value(scope.runs - 1)
	}
	// The script opens the runs unless the head holds.
	var err error
	if runs == "" && head != "" {
		err = scope.wire.fromHead(r, head, c.Epoch)
	} else {
		err = parseRecord(r, head, runs, &c.entries)
	}
	if err != nil {
		panic(err)
	}
	c.records[f], c.used = r, c.used+1
	return r
}

// recordsOf returns the records of some fields, until it is next called.
func (c *call) recordsOf(fields []int) []*state.Record {
	c.loaded = c.loaded[:0]
	for _, f := range fields {
		c.loaded = append(c.loaded, c.record(f))
	}
	return c.loaded
}

// explain fills in the results of operations, in order. A bug fails the one that it is found in.
func (c *call) explain(ops []*meter.Op, each func(i int, op *meter.Op) error) {
	for i := 0; i < len(ops); i++ {
		err := guard.Catch(func() error {
			for ; i < len(ops); i++ {
				ops[i].Result = meter.Result{Time: c.Instant}
				if err := each(i, ops[i]); err != nil {
					return guard.Bug(err)
				}
			}
			return nil
		})
		if err != nil {
			ops[i].Result = meter.Result{Outcome: meter.Failed, Time: c.Instant, Err: err}
		}
	}
}
