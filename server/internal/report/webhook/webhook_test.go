package webhook

import (
	"context"
	"errors"
	"log/slog"
	"strconv"
	"testing"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
	"github.com/weir-limits/weir/server/internal/store"
)

func TestBackOffStartsShortAndGrowsToAnHour(t *testing.T) {
	if three := backOff(1) + backOff(2) + backOff(3); three > 1500*time.Millisecond {
		t.Errorf("three retries take %v", three)
	}
	for failures := 1; failures < 5000; failures++ {
		if wait, next := backOff(failures), backOff(failures+1); next < wait || next == wait && wait != time.Hour {
			t.Fatalf("%v after %d failures, and then %v", wait, failures, next)
		}
	}
}

func TestAlertsInMemoryAreBoundedAndSavedByClose(t *testing.T) {
	db, err := store.OpenSQLite(t.Context(), t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	directory, err := catalog.Open(t.Context(), catalog.Config{DB: db, Now: time.Now})
	if err != nil {
		t.Fatal(err)
	}
	// The service never runs, so nothing is sent.
	s := New(Config{DB: db, Catalog: directory, Log: slog.Default()})
	now, daily := time.Now(), &policy.Limit{Limit: &weirv1.Limit{Unit: weirv1.LimitUnit_LIMIT_UNIT_DAY}}
	for i := range maxUnsavedAlerts + 1 {
		// Each of 150 keys comes for tomorrow, and then for today, again and again.
		alert := admission.Alert{Key: strconv.Itoa(i % 150), URL: "https://receiver.invalid", Limit: daily, Time: now, QuietUntil: now.AddDate(0, 0, 2-i/150%2)}
		if taken := s.Raise(alert); taken != (i < maxUnsavedAlerts) {
			t.Fatalf("alert %d: taken is %v", i, taken)
		}
	}
	// An alert without a limit makes saveAlert panic, and must not take the others with it.
	s.unsaved = []admission.Alert{{Key: "1"}}
	err = s.Close()
	// A busy machine may need more time than one Close has.
	for try := 0; try < 10 && errors.Is(err, context.DeadlineExceeded); try++ {
		err = s.Close()
	}
	if err != nil {
		t.Fatal(err)
	}
	list, err := s.List(t.Context(), "", &weirv1.ListDeliveriesRequest{Limit: new(int32(1000))})
	if err != nil || len(list.Items) != 300 {
		t.Errorf("got %d deliveries and %v, want one for each key and day", len(list.GetItems()), err)
	}
}
