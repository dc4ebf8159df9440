package redis

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

// In an index of leases, a reservation's score is the end of its lease. Once that has passed and its
// slots have been released, the score is minus the time at which Due may next return it.
const (
	released = "-1"
	// perIndex is how many reservations one call takes from each index.
	perIndex = "125"
)

func itoa(n int64) string { return strconv.FormatInt(n, 10) }

// scored names some reservations whose scores lie between two bounds.
func (w *workspace) scored(ctx context.Context, least, most string) (names []string, err error) {
	c := w.newCall()
	defer c.free()
	c.ifStarted = true
	for _, key := range w.indexKeys {
		c.command("ZRANGE", key, least, most, "BYSCORE", "LIMIT", "0", perIndex)
	}
	// An index that was evicted, and has been written again since, lacks its last member.
	c.command("ZSCORE", w.indexKeys[rand.IntN(indexes)], "")
	if err := c.send(ctx, amendScript); err != nil {
		return nil, unlessNotStarted(err)
	}
	if c.results[indexes].IsNil() {
		return nil, w.client.Do(ctx, w.client.B().Del().Key(w.stateKey).Build()).Error()
	}
	for i := range indexes {
		found, _ := c.results[i].AsStrSlice()
		names = append(names, found...)
	}
	return names, nil
}

func unlessNotStarted(err error) error {
	if errors.Is(err, errNotStarted) {
		return nil
	}
	return err
}

func idOf(name string) (id meter.ID) {
	copy(id[:], name[len(reservationField):])
	return id
}

// fetch reads reservations, and returns those that are still open, with the meter's time.
func (w *workspace) fetch(ctx context.Context, names []string) (found []*open, now int64, err error) {
	c := w.newCall()
	defer c.free()
	for _, name := range names {
		c.field(name, binOfID(idOf(name)))
	}
	if err := c.send(ctx, amendScript); err != nil {
		return nil, 0, err
	}
	for f := range c.fields {
		held, unreadable := parseOpen(idOf(c.fields[f].name), c.value(f))
		if held != nil {
			found = append(found, held)
		} else if err == nil {
			err = w.discard(ctx, c.fields[f].name, c.value(f), unreadable)
		}
	}
	return found, c.Instant.Millis(), err
}

// discard drops a reservation that cannot be read, or an entry of an index that has none, so that it is
// not met again and again.
func (w *workspace) discard(ctx context.Context, name, value string, unreadable error) error {
	if unreadable != nil {
		w.report(guard.Bug(fmt.Errorf("dropping a reservation: %w", unreadable)))
	}
	c, id := w.newCall(), idOf(name)
	defer c.free()
	f := c.field(name, binOfID(id))
	c.seal()
	c.expect(f, value)
	c.command("HDEL", w.binKeys[binOfID(id)], name)
	c.command("ZREM", w.indexKeys[indexOfID(id)], name)
	return c.send(ctx, amendScript)
}

// releaseEnded frees the slots of every lease that has ended by now.
func (w *workspace) releaseEnded(ctx context.Context) error {
	for until := itoa(w.Now().UnixMilli()); ; {
		names, err := w.scored(ctx, "(0", until)
		if err != nil || len(names) == 0 {
			return err
		}
		found, now, err := w.fetch(ctx, names)
		ops, seen := make([]*meter.Op, 0, len(found)), sightings{}
		for _, held := range found {
			// This machine's idea of the time may be a little ahead, and a lease may just have been renewed.
			if held.Expires <= now {
				op := &meter.Op{Verb: meter.Release, ID: held.ID, Nonce: held.Nonce}
				ops, seen[op] = append(ops, op), sighting{reservation: held.pack(), at: now}
			}
		}
		if err != nil || len(ops) == 0 && len(found) > 0 {
			return err
		}
		if err := w.runs(ctx, ops, seen); err != nil {
			return err
		}
		// One whose slots cannot be released goes on to Due all the same, so that it holds up no other.
		for _, op := range ops {
			if op.Outcome == meter.Failed {
				w.report(op.Err)
				held, _ := parseOpen(op.ID, seen[op].reservation)
				err = fault.First(err, w.rescore(ctx, []*open{held}, released))
			}
		}
		if err != nil {
			return err
		}
	}
}

// rescore gives reservations a score, unless any of them has changed.
func (w *workspace) rescore(ctx context.Context, all []*open, score string) error {
	c := w.newCall()
	defer c.free()
	for _, held := range all {
		c.field(reservationName(held.ID), binOfID(held.ID))
	}
	c.seal()
	for f, held := range all {
		c.expect(f, held.pack())
		c.command("ZADD", w.indexKeys[indexOfID(held.ID)], score, c.fields[f].name)
	}
	return c.send(ctx, amendScript)
}

// Due implements meter.Meter.
func (m *Meter) Due(ctx context.Context, id string) ([]meter.Reservation, error) {
	w, now := m.workspace(id), m.Now().UnixMilli()
	names, err := w.scored(ctx, itoa(-now), itoa(now))
	if err != nil || len(names) == 0 {
		return nil, err
	}
	if err := w.releaseEnded(ctx); err != nil {
		return nil, err
	}
	if names, err = w.scored(ctx, itoa(-now), "(0"); err != nil {
		return nil, err
	}
	found, told, err := w.fetch(ctx, names)
	if found = slices.DeleteFunc(found, func(held *open) bool { return held.Expires > told }); err != nil || len(found) == 0 {
		return nil, err
	}
	return reservationsOf(found), w.rescore(ctx, found, itoa(-now-meter.ClaimTime))
}

func reservationsOf(found []*open) []meter.Reservation {
	page := make([]meter.Reservation, len(found))
	for i, held := range found {
		page[i] = held.Reservation
	}
	return page
}

// Scan implements meter.Meter.
func (m *Meter) Scan(ctx context.Context, id string, visit func([]meter.Reservation) error) error {
	w, cursors := m.workspace(id), map[string]string{}
	for _, key := range w.indexKeys {
		cursors[key] = "0"
	}
	for len(cursors) > 0 {
		names, err := w.scanIndexes(ctx, cursors)
		if err != nil {
			return unlessNotStarted(err)
		}
		if len(names) == 0 {
			continue
		}
		found, _, err := w.fetch(ctx, names)
		if err == nil {
			err = visit(reservationsOf(found))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// scanIndexes takes a page of each index that has a cursor, and drops the cursors that come to an end.
func (w *workspace) scanIndexes(ctx context.Context, cursors map[string]string) (names []string, _ error) {
	c := w.newCall()
	defer c.free()
	c.ifStarted = true
	var keys []string
	for key, cursor := range cursors {
		c.command("ZSCAN", key, cursor, "COUNT", perIndex)
		keys = append(keys, key)
	}
	if err := c.send(ctx, amendScript); err != nil {
		return nil, err
	}
	for i, key := range keys {
		page, err := c.results[i].AsScanEntry()
		if err != nil {
			return nil, err
		}
		for member := 0; member < len(page.Elements); member += 2 {
			if page.Elements[member] != "" {
				names = append(names, page.Elements[member])
			}
		}
		if cursors[key] = strconv.FormatUint(page.Cursor, 10); page.Cursor == 0 {
			delete(cursors, key)
		}
	}
	return names, nil
}
