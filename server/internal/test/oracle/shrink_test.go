package oracle

import (
	"iter"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

func (h history) steps(*world) iter.Seq[step] { return slices.Values(h) }

// shrink cuts steps, and then fields, out of a history for as long as it fails in the same way.
func shrink(t testing.TB, m mode, h history, f *failure, limit time.Duration) (history, *failure) {
	deadline := time.Now().Add(limit)
	try := func(candidate history) bool {
		if time.Now().After(deadline) {
			return false
		}
		done, _, got := play(t, m, candidate.steps, false)
		if got == nil || got.kind != f.kind {
			return false
		}
		h, f = done, got
		return true
	}
	// Whole kinds of step go first, since most faults need few of them.
	for _, kind := range []string{checkLedger, restart, coldStart, flushRedis, "ListCounters", "Renew", "BatchSettle", "Settle", "BatchAdmit", "PutEndUser"} {
		rest := slices.DeleteFunc(slices.Clone(h[:len(h)-1]), func(s step) bool {
			return s.event == kind || s.event == "" && string(s.calls[0].method().Name()) == kind
		})
		if len(rest) < len(h)-1 {
			try(append(rest, h[len(h)-1]))
		}
	}
	for before := ""; before != h.String() && time.Now().Before(deadline); {
		before = h.String()
		for size := len(h) / 2; size > 0; size /= 2 {
			for end := len(h) - 1; end > 0; end = min(end-size, len(h)-1) {
				try(slices.Delete(slices.Clone(h), max(0, end-size), end))
			}
		}
		for i := 0; i < len(h); i++ {
			for n := 0; i < len(h); {
				smaller, ok := h[i].without(n)
				if !ok {
					break
				}
				if !try(slices.Replace(slices.Clone(h), i, i+1, smaller)) {
					n++
				}
			}
		}
	}
	return h, f
}

// without returns the step less the nth of the parts that it can do without, if it has so many.
func (s step) without(n int) (_ step, ok bool) {
	s.calls = slices.Clone(s.calls)
	if len(s.calls) > 1 {
		if n < len(s.calls) {
			return step{calls: slices.Delete(s.calls, n, n+1)}, true
		}
		n -= len(s.calls)
	}
	for i := range s.calls {
		if s.calls[i].request = proto.Clone(s.calls[i].request); dropPart(s.calls[i].request.ProtoReflect(), &n) {
			return s, true
		}
	}
	return s, false
}

// dropPart counts n down over a message's optional fields and its lists' items, and drops the one
// at which it runs out.
func dropPart(m protoreflect.Message, n *int) bool {
	due := func() bool { *n--; return *n < 0 }
	for _, field := range fieldsOf(m.Descriptor()) {
		r, drawn := recipes[nameOf(field)]
		switch {
		case !m.Has(field) || !drawn:
		case (r.chance < 1 || field.IsList()) && due():
			m.Clear(field)
			return true
		case field.IsList() && field.Message() != nil:
			list := m.Mutable(field).List()
			for i := range list.Len() {
				if list.Len() > 1 && due() {
					for ; i+1 < list.Len(); i++ {
						list.Set(i, list.Get(i+1))
					}
					list.Truncate(i)
					return true
				}
				if dropPart(list.Get(i).Message(), n) {
					return true
				}
			}
		case field.Message() != nil && !field.IsMap() && dropPart(m.Mutable(field).Message(), n):
			return true
		}
	}
	return false
}
