package memory

import (
	"bytes"
	"container/heap"
	"context"
	"slices"

	"github.com/tidwall/btree"

	"github.com/weir-limits/weir/server/internal/meter"
)

// held is an open reservation.
type held struct {
	meter.Reservation
	// slots names the counters in which it holds a slot.
	slots []string
	// shared says that a retry has been given this reservation.
	shared bool
	// due is when Due next returns it, and index its place in the heap.
	due   int64
	index int
}

// slot is ordered by the end of its lease, so that the live slots are a counter's tail.
type slot struct {
	expires int64
	nonce   meter.Nonce
}

func slotBefore(a, b slot) bool {
	return a.expires < b.expires || a.expires == b.expires && bytes.Compare(a.nonce[:], b.nonce[:]) < 0
}

type reservations struct {
	open     map[meter.ID]*held
	openPeak int
	slots    map[string]*btree.BTreeG[slot]
	byDue    dueHeap
}

func newReservations() reservations {
	return reservations{open: map[meter.ID]*held{}, slots: map[string]*btree.BTreeG[slot]{}}
}

func (s *space) probeSlots(name string, capacity int64) (p probe) {
	slots := s.slots[name]
	for slots != nil {
		soonest, ok := slots.Min()
		if !ok || soonest.expires > s.now {
			p.used = int64(slots.Len())
			break
		}
		slots.PopMin()
	}
	if p.room = capacity - p.used; p.room <= 0 {
		soonest, _ := slots.GetAt(int(-p.room))
		p.wait = min(meter.SlotWait, soonest.expires-s.now)
	}
	return p
}

func (s *space) reserve(op *meter.Op) {
	h := &held{Reservation: meter.Reservation{ID: op.ID, Nonce: op.Nonce, At: s.instant, Expires: op.Expires, Payload: slices.Clone(op.Payload)}}
	for _, counter := range op.Counters {
		if counter.Kind == meter.Slots {
			h.slots = append(h.slots, counter.Name)
		}
	}
	s.hold(h)
	s.journal.put(h)
}

func (s *space) hold(h *held) {
	h.due = h.Expires
	s.open[h.ID] = h
	heap.Push(&s.byDue, h)
	s.takeSlots(h)
}

func (s *space) takeSlots(h *held) {
	for _, name := range h.slots {
		if s.slots[name] == nil {
			s.slots[name] = btree.NewBTreeGOptions(slotBefore, btree.Options{NoLocks: true})
		}
		s.slots[name].Set(slot{h.Expires, h.Nonce})
	}
}

func (s *space) dropSlots(h *held) {
	for _, name := range h.slots {
		if slots := s.slots[name]; slots != nil {
			if slots.Delete(slot{h.Expires, h.Nonce}); slots.Len() == 0 {
				delete(s.slots, name)
			}
		}
	}
}

func (s *space) release(h *held) {
	s.dropSlots(h)
	for _, name := range h.slots {
		s.announce(name)
	}
	h.slots = nil
}

func (s *space) close(h *held) {
	s.release(h)
	delete(s.open, h.ID)
	heap.Remove(&s.byDue, h.index)
	s.journal.remove(h.ID)
}

func (s *space) find(op *meter.Op) *held {
	if h, ok := s.open[op.ID]; ok && h.Nonce == op.Nonce {
		return h
	}
	return nil
}

// amend does Renew, Release and Forget.
func (s *space) amend(op *meter.Op) meter.Outcome {
	h := s.find(op)
	switch {
	case h == nil || op.Verb == meter.Renew && h.Expires <= s.now:
		return meter.Absent
	case op.Verb == meter.Forget:
		s.close(h)
		return meter.Done
	case op.Verb == meter.Release:
		s.release(h)
	default:
		s.dropSlots(h)
		h.Expires = max(h.Expires, s.now+op.Lease)
		h.due, op.Expires = h.Expires, h.Expires
		heap.Fix(&s.byDue, h.index)
		s.takeSlots(h)
	}
	s.journal.put(h)
	return meter.Done
}

// pageSize bounds what Due and Scan hand over at once.
const pageSize = 1000

// Due implements meter.Meter.
func (m *Meter) Due(_ context.Context, workspace string) (due []meter.Reservation, _ error) {
	s := m.enter(workspace)
	defer s.mu.Unlock()
	for len(due) < pageSize && len(s.byDue) > 0 && s.byDue[0].due <= s.now {
		due = append(due, s.byDue[0].Reservation)
		s.byDue[0].due = s.now + meter.ClaimTime
		heap.Fix(&s.byDue, 0)
	}
	if s.open = shrink(s.open, &s.openPeak); len(s.byDue) < cap(s.byDue)/8 {
		s.byDue = slices.Clone(s.byDue)
	}
	return due, nil
}

// Scan implements meter.Meter.
func (m *Meter) Scan(_ context.Context, workspace string, visit func([]meter.Reservation) error) error {
	s := m.enter(workspace)
	open := make([]meter.Reservation, len(s.byDue))
	for i, h := range s.byDue {
		open[i] = h.Reservation
	}
	s.mu.Unlock()
	for page := range slices.Chunk(open, pageSize) {
		if err := visit(page); err != nil {
			return err
		}
	}
	return nil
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
