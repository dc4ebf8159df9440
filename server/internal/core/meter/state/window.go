package state

import "github.com/weir-limits/weir/server/internal/core/meter"

// Window counts two lanes over the last span.
type Window struct {
	Label meter.Label
	// Total is what is in the window. Logged is the part of it in Log, and the rest is the present
	// slice's.
	Total, Logged [2]int64
	// Born is when the window was last found empty, and Last is its latest charge.
	Born, Last int64
	// Due is when tidy next has work to do.
	Due int64
	// Writes counts its charges and refunds.
	Writes int64
	// Log has an entry for each past slice that saw usage, oldest first.
	Log []Entry
}

// Entry is a slice's usage. It leaves the window one span after its Time, that of its last charge.
type Entry struct {
	Time    int64
	Amounts [2]int64
}

// SliceOf numbers the slice of a window that a time is in.
func SliceOf(time, span int64) int64 { return time * meter.Slices / span }

// SliceEnd is when the slice that a time is in ends.
func SliceEnd(time, span int64) int64 {
	return ((SliceOf(time, span)+1)*span + meter.Slices - 1) / meter.Slices
}

func (r *Record) window(counter *meter.Counter) *Window {
	label := counter.Label()
	for i := range r.Windows {
		if r.Windows[i].Label == label {
			return &r.Windows[i]
		}
	}
	r.Windows = append(r.Windows, Window{Label: label})
	return &r.Windows[len(r.Windows)-1]
}

func (w *Window) present() Entry {
	return Entry{w.Last, minus(w.Total, w.Logged)}
}

// tidy drops the entries that have left the window, and logs a slice that has ended.
func (w *Window) tidy(span, now int64) {
	if now < w.Due {
		return
	}
	if w.Due = SliceEnd(now, span); w.Last+span <= now {
		*w = Window{Label: w.Label, Born: now, Due: w.Due, Writes: w.Writes}
		return
	}
	present := w.present()
	for len(w.Log) > 0 && w.Log[0].Time+span <= now {
		w.Logged, w.Log = minus(w.Logged, w.Log[0].Amounts), w.Log[1:]
	}
	w.Total = plus(w.Logged, present.Amounts)
	if present.Amounts != [2]int64{} && SliceOf(w.Last, span) < SliceOf(now, span) {
		w.Log, w.Logged = append(w.Log, present), w.Total
	}
	if len(w.Log) > 0 {
		w.Due = min(w.Due, w.Log[0].Time+span)
	}
}

func plus(a, b [2]int64) [2]int64  { return [2]int64{a[0] + b[0], a[1] + b[1]} }
func minus(a, b [2]int64) [2]int64 { return [2]int64{a[0] - b[0], a[1] - b[1]} }

// wait is the time until an excess has left a lane.
func (w *Window) wait(lane int, excess, span, now int64) int64 {
	for _, entry := range w.Log {
		if excess -= entry.Amounts[lane]; excess <= 0 {
			return entry.Time + span - now
		}
	}
	return w.Last + span - now
}

// charge adds amounts to a window and its gauges.
func (r *Record) charge(counter *meter.Counter, amounts [2]int64, now int64) {
	if amounts == [2]int64{} {
		return
	}
	w := r.window(counter)
	r.moveGauges(counter, now, w, func(g *Gauge, limit *meter.Limit) {
		g.Level += float64(float64(amounts[limit.Lane]) * scale(limit, counter.Span))
	})
	w.Total, w.Last = plus(w.Total, amounts), now
}

// refund takes amounts out of the slice in which reserved was admitted, if that is still in the window.
func (r *Record) refund(counter *meter.Counter, amounts, reserved [2]int64, admitted, now int64) {
	w, slice := r.window(counter), SliceOf(admitted, counter.Span)
	if amounts == [2]int64{} || admitted < w.Born {
		return
	}
	// since is what has been taken from the admission's slice on.
	present := w.present()
	entry, since := &present, present.Amounts
	if slice < SliceOf(now, counter.Span) {
		entry = nil
		for i := len(w.Log) - 1; i >= 0 && SliceOf(w.Log[i].Time, counter.Span) >= slice; i-- {
			entry, since = &w.Log[i], plus(since, w.Log[i].Amounts)
		}
		if entry == nil || SliceOf(entry.Time, counter.Span) != slice {
			return
		}
	}
	if amounts = [2]int64{min(amounts[0], entry.Amounts[0]), min(amounts[1], entry.Amounts[1])}; amounts == [2]int64{} {
		return
	}
	r.moveGauges(counter, now, w, func(g *Gauge, limit *meter.Limit) {
		g.refund(limit, counter.Span, amounts[limit.Lane], since[limit.Lane]-reserved[limit.Lane], admitted)
	})
	if w.Total = minus(w.Total, amounts); entry != &present {
		entry.Amounts, w.Logged = minus(entry.Amounts, amounts), minus(w.Logged, amounts)
	}
}
