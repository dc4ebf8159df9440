package memory

import (
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

var oneSlot = meter.Scope{Name: "slots", Shape: &meter.Shape{Counters: []meter.Counter{{Kind: meter.Slots, Limits: []meter.Limit{{Size: meter.Size{Threshold: 1, Capacity: 1}}}}}}}

func do(t *testing.T, m *Meter, verb meter.Verb, id int, scopes ...meter.Scope) meter.Outcome {
	t.Helper()
	op := &meter.Op{Verb: verb, Until: 1 << 50, Lease: 5000, ID: meter.ID{byte(id), byte(id >> 8), byte(id >> 16)}, Amounts: meter.Amounts{meter.Requests: 1}, Scopes: scopes}
	if err := m.Do(t.Context(), "a/workspace", []*meter.Op{op}); err != nil {
		t.Fatal(err)
	}
	return op.Outcome
}

func TestOneOffCountersLeaveNothingInTheProcess(t *testing.T) {
	now := time.Unix(1e9, 0)
	m := New(func() time.Time { return now })
	shape := &meter.Shape{Counters: []meter.Counter{{Kind: meter.Window, Span: 1000, Measures: [2]meter.Measure{meter.Requests}}, oneSlot.Counters[0]}}
	for id := range 5000 {
		do(t, m, meter.Admit, id, meter.Scope{Name: fmt.Sprint("user", id), Shape: shape})
		do(t, m, meter.Forget, id)
	}
	s := m.workspace("a/workspace")
	if len(s.records.items) != 5000 {
		t.Fatalf("%d records before the sweep", len(s.records.items))
	}
	now = now.Add(time.Second)
	for more := true; more; {
		more, _ = m.Sweep(t.Context(), "a/workspace")
	}
	if left := len(s.records.items) + len(s.open) + len(s.live) + len(s.ended); left != 0 {
		t.Errorf("%d things are left", left)
	}
}

func TestAMeterThatCannotWriteItsJournalSaysSoUntilItCan(t *testing.T) {
	dir := t.TempDir() + "/reservations"
	m, err := Open(dir, time.Now)
	if err = errors.Join(err, os.Remove(dir)); err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	if m.Do(t.Context(), "w", []*meter.Op{{Verb: meter.Admit, Until: 1 << 50, Lease: 5000}}) == nil || m.Check(t.Context(), "other") == nil {
		t.Error("the failure went unseen")
	}
	if err := errors.Join(os.Mkdir(dir, 0o700), m.Check(t.Context(), "other")); err != nil {
		t.Error(err)
	}
}

func TestOpenReservationsOutliveTheProcess(t *testing.T) {
	dir, now := t.TempDir(), time.Unix(1e9, 0)
	reopen := func() *Meter {
		m, err := Open(dir, func() time.Time { return now })
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = m.Close() })
		return m
	}
	m := reopen()
	do(t, m, meter.Admit, 0, oneSlot)
	for id := 1; id < journalSlack; id++ {
		do(t, m, meter.Admit, id)
		do(t, m, meter.Forget, id)
	}
	if records := m.workspace("a/workspace").journal.records; records > journalSlack+3 {
		t.Errorf("the journal was not compacted: it has %d records", records)
	}
	// A write that a crash cut short follows the whole ones.
	file, err := os.OpenFile(journalPath(dir, "a/workspace"), os.O_APPEND|os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	_, _ = file.Write([]byte{0, 0, 0, 40, 1, 2, 3, 4, 5})
	_ = file.Close()

	for range 2 {
		m = reopen()
		if again, other := do(t, m, meter.Admit, 0, oneSlot), do(t, m, meter.Admit, 1, oneSlot); again != meter.Repeated || other != meter.Denied {
			t.Fatalf("after a restart the open reservation gives %d, and another %d", again, other)
		}
		do(t, m, meter.Renew, 0)
	}
	now = now.Add(5 * time.Second)
	if due, _ := m.Due(t.Context(), "a/workspace"); len(due) != 1 || do(t, m, meter.Admit, 1, oneSlot) != meter.Done {
		t.Errorf("at the end of the lease %d are due, or the slot is still held", len(due))
	}
}
