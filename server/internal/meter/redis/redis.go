// Package redis is the meter that replicas share. One Lua call applies a list of operations, and
// all keys of a workspace have one hash tag, so that the call is atomic on Redis Cluster too.
package redis

import (
	"context"
	"embed"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"
	"github.com/tinylib/msgp/msgp"

	"github.com/weir-limits/weir/server/internal/meter"
)

// keyLifetime, in seconds, outlasts the longest period. Any use of a workspace starts it again.
const keyLifetime = "3456000"

var (
	//go:embed lua
	parts embed.FS
	//go:embed due.lua
	dueSource string
	//go:embed sweep.lua
	sweepSource string

	doScript = rueidis.NewLuaScript(join("state", "window", "open") + "local function buildGeneral()\n" +
		join("general/base", "general/window", "general/period", "general/reservation", "general/limit", "general/admit", "general/settle", "general/exports") +
		"end\n" + join("plain", "run"))
	dueScript   = rueidis.NewLuaScript(dueSource)
	sweepScript = rueidis.NewLuaScript(sweepSource)
)

func join(names ...string) string {
	var source strings.Builder
	for _, name := range names {
		part, err := parts.ReadFile("lua/" + name + ".lua")
		if err != nil {
			panic(err)
		}
		source.Write(part)
	}
	return source.String()
}

// Meter implements meter.Meter.
type Meter struct {
	// Machine is this machine's clock, and may be replaced before the first call. It runs on evenly
	// when the time of day is set, so that only Redis's time can end a key or a period.
	Machine func() time.Time

	client rueidis.Client
	prefix string
	clock  func() time.Time
	// offset is Redis's clock less this machine's, in microseconds.
	offset   atomic.Int64
	notify   atomic.Pointer[func(workspace, counter string)]
	encoders sync.Pool
	spaces   sync.Map
}

// space is what a replica keeps of one workspace.
type space struct {
	// keys names the counters, the open reservations, their index, the slots and the late settles.
	keys   []string
	cursor atomic.Uint64
}

// New returns a meter whose keys begin with prefix. Time comes from Redis unless clock is set.
func New(client rueidis.Client, prefix string, clock func() time.Time) *Meter {
	start := time.Now()
	steady := func() time.Time { return start.Add(time.Since(start)) }
	return &Meter{Machine: steady, client: client, prefix: prefix, clock: clock, encoders: sync.Pool{New: func() any { return newEncoder() }}}
}

func (m *Meter) space(workspace string) *space {
	found, ok := m.spaces.Load(workspace)
	if !ok {
		base := m.prefix + "{" + workspace + "}:"
		found, _ = m.spaces.LoadOrStore(workspace, &space{keys: []string{base + "counters", base + "open", base + "due", base + "slots", base + "late"}})
	}
	return found.(*space)
}

// injected is the time to give a script, or 0 to have it ask Redis.
func (m *Meter) injected() int64 {
	if m.clock == nil {
		return 0
	}
	return m.clock().UnixMilli()
}

// Now implements meter.Meter.
func (m *Meter) Now() time.Time {
	if m.clock != nil {
		return m.clock()
	}
	return m.Machine().Add(time.Duration(m.offset.Load()) * time.Microsecond)
}

// observe corrects the offset so that a time that Redis gave lies within the call that fetched it.
func (m *Meter) observe(sent time.Time, told meter.Instant) {
	const tick = 1000
	least, most := int64(told)-m.Machine().UnixMicro(), int64(told)+tick-sent.UnixMicro()
	if offset := m.offset.Load(); offset < least || offset > most {
		m.offset.Store(min(max(offset, least), most))
	}
}

// Do implements meter.Meter.
func (m *Meter) Do(ctx context.Context, workspace string, ops []*meter.Op) error {
	e := m.encoders.Get().(*encoder)
	defer m.encoders.Put(e)
	for len(ops) > 0 {
		call, taken := e.encode(m.injected(), m.channel(), workspace, ops)
		sent := m.Machine()
		// The argument is copied, because a call that timed out may still be waiting to be written.
		reply, err := m.run(ctx, doScript, m.space(workspace).keys, string(call), keyLifetime).AsBytes()
		if err == nil {
			err = decode(reply, ops[:taken])
		}
		if err != nil {
			return err
		}
		if ops[0].Verb != meter.Cut {
			m.observe(sent, ops[0].Time)
		}
		ops = ops[taken:]
	}
	return nil
}

// run calls a script, again and again while its slot is being moved between shards.
func (m *Meter) run(ctx context.Context, script *rueidis.Lua, keys []string, args ...string) rueidis.RedisResult {
	for {
		result := script.Exec(ctx, m.client, keys, args)
		if refusal, ok := rueidis.IsRedisErr(result.Error()); !ok || !refusal.IsTryAgain() {
			return result
		}
		select {
		case <-ctx.Done():
			return result
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// Due implements meter.Meter.
func (m *Meter) Due(ctx context.Context, workspace string) ([]meter.Reservation, error) {
	for {
		found, err := m.run(ctx, dueScript, m.space(workspace).keys[1:3], itoa(m.injected()), itoa(meter.ClaimTime)).AsStrSlice()
		if err != nil || found[0] == "0" {
			return nil, err
		}
		due := make([]meter.Reservation, len(found)-1)
		for i, value := range found[1:] {
			if due[i], err = parseReservation(value[:len(meter.ID{})], value[len(meter.ID{}):]); err != nil {
				return nil, err
			}
		}
		if len(due) > 0 {
			return due, nil
		}
	}
}

// Scan implements meter.Meter.
func (m *Meter) Scan(ctx context.Context, workspace string, visit func([]meter.Reservation) error) error {
	for cursor := uint64(0); ; {
		page, err := m.client.Do(ctx, m.client.B().Hscan().Key(m.space(workspace).keys[1]).Cursor(cursor).Count(1000).Build()).AsScanEntry()
		if err != nil {
			return err
		}
		open := make([]meter.Reservation, len(page.Elements)/2)
		for i := range open {
			if open[i], err = parseReservation(page.Elements[2*i], page.Elements[2*i+1]); err != nil {
				return err
			}
		}
		if err := visit(open); err != nil || page.Cursor == 0 {
			return err
		}
		cursor = page.Cursor
	}
}

// Sweep implements meter.Meter. Like Redis's own expiry, it goes on while over a tenth of what it
// sees is dead.
func (m *Meter) Sweep(ctx context.Context, workspace string) (bool, error) {
	s := m.space(workspace)
	reply, err := m.run(ctx, sweepScript, s.keys, itoa(m.injected()), strconv.FormatUint(s.cursor.Load(), 10), keyLifetime).AsIntSlice()
	if err != nil {
		return false, err
	}
	cursor, dropped, seen := reply[0], reply[1], reply[2]
	s.cursor.Store(uint64(cursor))
	return dropped*10 > seen || seen == 0 && cursor != 0, nil
}

// OnFreed implements meter.Meter. Notices arrive while Listen runs.
func (m *Meter) OnFreed(notify func(workspace, counter string)) { m.notify.Store(&notify) }

// channel is not the one of format 1, "freed", so that the subscribers there are the replicas of that format.
func (m *Meter) channel() string { return m.prefix + "room" }

// Listen passes on notices of freed room until ctx ends, and subscribes again after any failure.
func (m *Meter) Listen(ctx context.Context) {
	for ctx.Err() == nil {
		_ = m.client.Receive(ctx, m.client.B().Subscribe().Channel(m.channel()).Build(), m.relay)
		select {
		case <-ctx.Done():
		case <-time.After(200 * time.Millisecond):
		}
	}
}

// relay reads a notice: a list of the workspace and then the counters.
func (m *Meter) relay(message rueidis.PubSubMessage) {
	notify := m.notify.Load()
	_, rest, err := msgp.ReadArrayHeaderBytes([]byte(message.Message))
	if notify == nil || err != nil {
		return
	}
	workspace, rest, err := msgp.ReadStringBytes(rest)
	for err == nil && len(rest) > 0 {
		var counter string
		if counter, rest, err = msgp.ReadStringBytes(rest); err == nil {
			(*notify)(workspace, counter)
		}
	}
}

func itoa(n int64) string { return strconv.FormatInt(n, 10) }
