package redis

import (
	"context"
	"fmt"
	"strconv"

	"github.com/redis/rueidis"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/state"
)

// These end the names of format 1's keys. Its counters have been moved out of the way of the state.
const (
	movedCounters   = "counters:1"
	oldReservations = "open"
	oldLeases       = "due"
	oldSlots        = "slots"
	oldLate         = "late"
)

// importFormat1 brings in the windows, bursts, open reservations, slots and late Settles that format 1
// has left. Periods are rebuilt from the ledger, since the import ends by beginning an epoch.
//
// Nothing writes the old keys any more, and nothing reads the new ones yet. So any number of replicas
// may do this at once, and one may give up at any point.
func (w *workspace) importFormat1(ctx context.Context, token string) error {
	old, into := newFormat1(), &importer{workspace: w, token: token}
	steps := []struct {
		command, key string
		take         func(name, value string) error
	}{
		{"HSCAN", movedCounters, old.addCounter},
		{"ZSCAN", oldSlots, func(member, _ string) error { return old.addSlot(member) }},
		{"HSCAN", oldReservations, func(id, value string) error {
			held, err := old.addReservation(id, value)
			if err == nil {
				into.putReservation(held)
			}
			return err
		}},
		{"ZSCAN", oldLate, func(member, score string) error {
			until, err := strconv.ParseFloat(score, 64)
			if err != nil || len(member) != len(meter.ID{})+len(meter.Nonce{}) {
				return errCutShort
			}
			into.put(binOfID(meter.ID{member[0]}), lateField+member, string(appendNumbers(nil, int64(until))))
			return nil
		}},
	}
	for _, step := range steps {
		err := w.scanKey(ctx, step.command, w.base+step.key, func(page []string) error {
			for i := 0; i < len(page); i += 2 {
				if err := step.take(page[i], page[i+1]); err != nil {
					w.report(guard.Bug(fmt.Errorf("importing %s: %w", step.key, err)))
				}
			}
			return into.flush(ctx, 0)
		})
		if err != nil {
			return unlessNotStarted(err)
		}
	}
	for name, r := range old.finish() {
		into.putRecord(name, r)
		if err := into.flush(ctx, importPage); err != nil {
			return unlessNotStarted(err)
		}
	}
	w.NotBefore(old.latest)
	return unlessNotStarted(into.end(ctx))
}

const importPage = 500

func (w *workspace) scanKey(ctx context.Context, command, key string, visit func(page []string) error) error {
	for page := (rueidis.ScanEntry{}); ; {
		scan := w.client.B().Arbitrary(command).Keys(key).Args(strconv.FormatUint(page.Cursor, 10), "COUNT", strconv.Itoa(importPage))
		var err error
		if page, err = w.client.Do(ctx, scan.Build()).AsScanEntry(); err == nil {
			err = visit(page.Elements)
		}
		if err != nil || page.Cursor == 0 {
			return err
		}
	}
}

// importer gathers writes into calls, which fail with errNotStarted once the import is over.
type importer struct {
	*workspace
	token string
	call  *call
}

func (i *importer) begin() *call {
	if i.call == nil {
		i.call = i.newCall()
		i.call.job.importing = i.token
	}
	return i.call
}

func (i *importer) put(bin int, name, value string) {
	i.begin().field(name, bin)
	i.call.command("HSET", i.binKeys[bin], name, value)
}

func (i *importer) putReservation(held *open) {
	i.put(binOfID(held.ID), reservationName(held.ID), held.pack())
	i.call.command("ZADD", i.indexKeys[indexOfID(held.ID)], itoa(held.Expires), reservationName(held.ID))
}

func (i *importer) putRecord(scope string, r *state.Record) {
	head, runs := packRecord(r)
	i.put(binOfScope(scope), scope, head)
	i.put(binOfScope(scope), runsField+scope, runs)
}

// flush sends what has been gathered, if that is more than some fields.
func (i *importer) flush(ctx context.Context, fields int) error {
	c := i.call
	if c == nil || len(c.fields) <= fields {
		return nil
	}
	i.call = nil
	defer c.free()
	return c.send(ctx, amendScript)
}

// end sends the last writes, and with them opens the workspace and drops the old keys.
func (i *importer) end(ctx context.Context) error {
	c := i.begin()
	defer c.free()
	c.flags = append(c.flags, "imported", "reset")
	for _, key := range []string{movedCounters, oldReservations, oldLeases, oldSlots, oldLate} {
		c.otherKeys = append(c.otherKeys, i.base+key)
	}
	c.command("UNLINK", c.otherKeys[0], c.otherKeys[1:]...)
	return c.send(ctx, amendScript)
}
