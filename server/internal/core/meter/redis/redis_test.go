package redis

import (
	"fmt"
	"log/slog"
	"reflect"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/state"
	"github.com/weir-limits/weir/server/internal/store/redisconn"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

func dial(t testing.TB) *redisconn.Conn {
	conn, err := redisconn.Dial(t.Context(), testenv.RedisURL(t), true, slog.Default())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	return conn
}

func minute(limits ...meter.Limit) meter.Counter {
	return meter.Counter{Kind: meter.Window, Span: 60_000, Measures: [2]meter.Measure{meter.Requests, meter.Tokens}, Limits: limits}
}

func TestWorkPastOneCallsSizeIsSplitAndStaysInOrder(t *testing.T) {
	const room = 700
	shape := &meter.Shape{Counters: []meter.Counter{minute(meter.Limit{Size: meter.Size{Threshold: room, Capacity: room}})}}
	ops := make([]*meter.Op, 1000)
	for i := range ops {
		ops[i] = &meter.Op{Verb: meter.Admit, ID: meter.ID{byte(i), byte(i >> 8)}, Until: 1 << 50, Lease: 1000, Amounts: meter.Amounts{meter.Requests: 1}, Scopes: []meter.Scope{{Name: "shared", Shape: shape}}}
		for own := 0; i%10 == 0 && own < 200 || i > 500 && own < 12; own++ {
			ops[i].Scopes = append(ops[i].Scopes, meter.Scope{Name: fmt.Sprint("own ", i, " ", own), Shape: shape})
		}
	}
	if err := New(dial(t), "test:", func() time.Time { return time.Unix(1e9, 0) }).Do(t.Context(), "w", ops); err != nil {
		t.Fatal(err)
	}
	for i, op := range ops {
		if (op.Outcome == meter.Done) != (i < room) || op.RequestRoom.Remaining != int64(max(0, room-1-i)) {
			t.Fatalf("operation %d: %+v", i, op.Result)
		}
	}
}

// FuzzStoredValues checks that any bytes are safe to read, as either format, and that a reservation that
// can be read is written back the same.
func FuzzStoredValues(f *testing.F) {
	held := &open{Reservation: meter.Reservation{At: 1 << 50, Expires: 1 << 40, Payload: []byte("claim")}, slots: []string{"a", "用户"}}
	f.Add("mg\x00\x01a\x00\x01", held.pack())
	f.Add("bg\x00\x01a\x00owner", "\x00")
	head, runs := packRecord(&state.Record{Slots: 2, Windows: []state.Window{{Label: meter.WindowLabel, Log: []state.Entry{{}}}}})
	f.Add(head, runs)
	f.Fuzz(func(t *testing.T, name, value string) {
		old := newFormat1()
		_, _ = old.addCounter(name, value), old.addSlot(value)
		_, _ = old.addReservation(name, value)
		for _, r := range old.finish() {
			head, runs := packRecord(r)
			if _, err := isDead(head, runs, 0); err != nil && len(runs) < 1<<16 {
				t.Errorf("an imported record cannot be read: %v", err)
			}
		}
		_, _ = isDead(name, value, 0)
		_, _ = parseShared([]byte(value))
		if first, _ := parseOpen(meter.ID{}, value); first != nil && first.At < 1<<53 && first.At > 0 && first.Expires < 1<<53 && first.Expires > 0 {
			if second, err := parseOpen(meter.ID{}, first.pack()); err != nil || !reflect.DeepEqual(first, second) {
				t.Errorf("%+v came back as %+v (%v)", first, second, err)
			}
		}
	})
}
