package redis

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/tinylib/msgp/msgp"
	"golang.org/x/sync/singleflight"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/state"
)

const (
	// A workspace's fields are spread over some hashes, the bins, and its leases over some sorted sets,
	// so that no key grows past what a hosted Redis allows. Both numbers are part of the format.
	bins    = 32
	indexes = 8
	// keyLifetime, in seconds, outlasts the longest period. The sweep starts it again.
	keyLifetime   = "3456000"
	importTimeout = 10 * time.Minute
)

// The first byte of a field says what it holds. The head of a scope's record has the scope's own name.
const (
	reservationField = "\x01"
	runsField        = "\x02"
	lateField        = "\x03"
)

func binOfScope(name string) int { return int(xxhash.Sum64String(name) % bins) }
func binOfID(id meter.ID) int    { return int(id[0]) % bins }
func indexOfID(id meter.ID) int  { return int(id[0]) % indexes }

// workspace is what a replica keeps of one workspace. All of its keys have one hash tag, so that a
// script is atomic on Redis Cluster too.
type workspace struct {
	*Meter
	id, base  string
	stateKey  string
	binKeys   [bins]string
	indexKeys [indexes]string
	importing singleflight.Group

	// sweeping guards the fields below it.
	sweeping sync.Mutex
	bin      int
	cursor   uint64
	renewed  time.Time
}

func (m *Meter) workspace(id string) *workspace {
	if found, ok := m.workspaces.Load(id); ok {
		return found.(*workspace)
	}
	w := &workspace{Meter: m, id: id, base: m.prefix + "{" + id + "}:"}
	// The state has the name of format 1's counters, which shuts out the replicas of that format.
	w.stateKey = w.base + "counters"
	for i := range w.binKeys {
		w.binKeys[i] = fmt.Sprint(w.base, "bin:", i)
	}
	for i := range w.indexKeys {
		w.indexKeys[i] = fmt.Sprint(w.base, "leases:", i)
	}
	found, _ := m.workspaces.LoadOrStore(id, w)
	return found.(*workspace)
}

// shared is a workspace's own state, which the scripts keep as a MessagePack map.
type shared struct {
	state.Workspace
	announceUntil int64
	// importing names the import of format 1 that is in progress, if one is.
	importing string
}

func parseShared(b []byte) (s shared, err error) {
	size, b, err := msgp.ReadMapHeaderBytes(b)
	for ; size > 0 && err == nil; size-- {
		var name []byte
		if name, b, err = msgp.ReadMapKeyZC(b); err != nil {
			break
		}
		switch string(name) {
		case "instant":
			*(*int64)(&s.Instant), b, err = msgp.ReadInt64Bytes(b)
		case "epoch":
			*(*int64)(&s.Epoch), b, err = msgp.ReadInt64Bytes(b)
		case "leastVersion":
			s.LeastVersion, b, err = msgp.ReadInt64Bytes(b)
		case "announceUntil":
			s.announceUntil, b, err = msgp.ReadInt64Bytes(b)
		case "importing":
			s.importing, b, err = msgp.ReadStringBytes(b)
		default:
			b, err = msgp.Skip(b)
		}
	}
	return s, err
}

// freshState lacks the server's process, so the first script to see it begins an epoch.
func freshState(importing string) string {
	fresh := table{"instant": 0, "epoch": 0, "leastVersion": 0, "announceUntil": 0, "checkedAt": 0}
	if importing != "" {
		fresh["importing"] = importing
	}
	return string(fresh.pack())
}

var errImporting error = &fault.Error{Kind: fault.Unavailable, Code: "unavailable", Message: "The counters of an earlier release are being taken over; try again."}

// start makes the workspace's keys if any is missing, and takes over what format 1 has left.
func (w *workspace) start(ctx context.Context) error {
	keys := slices.Concat([]string{w.stateKey, w.base + movedCounters}, w.binKeys[:], w.indexKeys[:])
	reply, err := w.run(ctx, startScript, keys, []string{keyLifetime, freshState(""), freshState(rand.Text())})
	if err != nil {
		return err
	}
	packed, _ := reply.AsBytes()
	s, err := parseShared(packed)
	if err != nil || s.importing == "" {
		return err
	}
	// A large import outlasts its first callers.
	done := w.importing.DoChan(s.importing, func() (any, error) {
		ctx, cancel := context.WithTimeout(context.Background(), importTimeout)
		defer cancel()
		return nil, guard.Catch(func() error { return w.importFormat1(ctx, s.importing) })
	})
	select {
	case result := <-done:
		return result.Err
	case <-ctx.Done():
		return errImporting
	}
}
