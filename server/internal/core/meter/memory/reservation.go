package memory

import (
	"container/heap"
	"context"
	"slices"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// held is an open reservation.
type held struct {
	meter.Reservation
	// slots names the scopes in which it holds a slot.
	slots []string
	// shared says that a retry has been given this reservation.
	shared bool
	// It is in the heap live until its lease ends, and then in ended. due is when it leaves the first,
	// or when Due next returns it from the second.
	in    *dueHeap
	due   int64
	index int
}

type reservations struct {
	open        map[meter.ID]*held
	openPeak    int
	live, ended dueHeap
}

func (w *workspace) reserve(op *meter.Op) {
	h := &held{Reservation: meter.Reservation{ID: op.ID, Nonce: op.Nonce, At: w.Instant, Expires: op.Expires, Payload: slices.Clone(op.Payload)}}
	for _, scope := range op.Scopes {
		if scope.HasSlots() {
			if h.slots == nil {
				h.slots = make([]string, 0, len(op.Scopes))
			}
			h.slots = append(h.slots, scope.Name)
		}
	}
	w.hold(h)
	w.journal.put(h)
}

func (w *workspace) hold(h *held) {
	w.open[h.ID] = h
	h.file(&w.live, h.Expires)
}

// file moves a reservation to its place in a heap.
func (h *held) file(in *dueHeap, due int64) {
	if h.in != nil {
		heap.Remove(h.in, h.index)
	}
	h.in, h.due = in, due
	heap.Push(in, h)
}

func (w *workspace) release(h *held) {
	for _, name := range h.slots {
		r := w.record(name)
		r.Slots = max(0, r.Slots-1)
		w.announce(name)
	}
	h.slots = nil
}

func (w *workspace) endLeases() {
	for len(w.live) > 0 && w.live[0].due <= w.Now() {
		h := w.live[0]
		w.release(h)
		h.file(&w.ended, h.Expires)
	}
}

func (w *workspace) close(h *held) {
	w.release(h)
	delete(w.open, h.ID)
	heap.Remove(h.in, h.index)
	w.journal.remove(h.ID)
}

func (w *workspace) find(op *meter.Op) *held {
	if h, ok := w.open[op.ID]; ok && h.Nonce == op.Nonce {
		return h
	}
	return nil
}

func (w *workspace) grow(op *meter.Op) {
	h := w.find(op)
	if h == nil {
		w.Grow(op, w.load(op), nil)
	} else if w.Grow(op, w.load(op), &h.Reservation); op.Outcome == meter.Done {
		h.Growth = op.Held.Growth
		w.journal.put(h)
	}
}

// lateMark says, for as long as that matters, that a late Settle has been applied. If it has a growth,
// it says that the reservation expired with that.
type lateMark struct {
	until  int64
	growth meter.Growth
}

func (m lateMark) Dead(now int64) bool { return m.until <= now }

func lateName(op *meter.Op) string { return string(op.ID[:]) + string(op.Nonce[:]) }

// amend does Renew, Release and Forget.
func (w *workspace) amend(op *meter.Op) meter.Outcome {
	h := w.find(op)
	switch {
	case h == nil || op.Verb == meter.Renew && h.Expires <= w.Now():
		return meter.Absent
	case op.Verb == meter.Forget:
		w.close(h)
		return meter.Done
	case op.Verb == meter.Release:
		w.release(h)
	default:
		op.Held, h.Expires = new(h.Reservation), max(h.Expires, w.Now()+op.Lease)
		op.Expires = h.Expires
		h.file(&w.live, h.Expires)
	}
	w.journal.put(h)
	return meter.Done
}

// pageSize bounds what Due and Scan hand over at once.
const pageSize = 1000

// Due implements meter.Meter.
func (m *Meter) Due(_ context.Context, id string) (due []meter.Reservation, _ error) {
	err := m.with(id, func(w *workspace) {
		for len(due) < pageSize && len(w.ended) > 0 && w.ended[0].due <= w.Now() {
			due = append(due, w.ended[0].Reservation)
			w.ended[0].file(&w.ended, w.Now()+meter.ClaimTime)
		}
		w.open = shrink(w.open, &w.openPeak)
		w.live.shrink()
		w.ended.shrink()
	})
	return due, err
}

// Scan implements meter.Meter.
func (m *Meter) Scan(_ context.Context, id string, visit func([]meter.Reservation) error) error {
	var open []meter.Reservation
	err := m.with(id, func(w *workspace) {
		open = make([]meter.Reservation, 0, len(w.open))
		for _, h := range w.open {
			open = append(open, h.Reservation)
		}
	})
	for page := range slices.Chunk(open, pageSize) {
		if err != nil {
			break
		}
		err = visit(page)
	}
	return err
}

// dueHeap implements heap.Interface.
type dueHeap []*held

func (d dueHeap) Len() int           { return len(d) }
func (d dueHeap) Less(i, j int) bool { return d[i].due < d[j].due }

func (d dueHeap) Swap(i, j int) {
	d[i], d[j] = d[j], d[i]
	d[i].index, d[j].index = i, j
}

func (d *dueHeap) Push(x any) {
	x.(*held).index = len(*d)
	*d = append(*d, x.(*held))
}

func (d *dueHeap) Pop() any {
	last := len(*d) - 1
	h := (*d)[last]
	(*d)[last], *d = nil, (*d)[:last]
	return h
}

func (d *dueHeap) shrink() {
	if len(*d) < cap(*d)/8 {
		*d = slices.Clone(*d)
	}
}
