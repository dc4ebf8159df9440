package webhook

import (
	"bytes"
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
	"github.com/weir-limits/weir/server/internal/store"
)

func TestAPanicInADeliveryIsLoggedAndTheDeliveryRetried(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	db, err := store.OpenSQLite(t.Context(), t.TempDir())
	must(err)
	defer db.Close()
	_, err = catalog.Install(t.Context(), db)
	must(err)
	directory, err := catalog.Open(t.Context(), catalog.Config{DB: db, Now: time.Now, Log: slog.Default()})
	must(err)
	_, err = directory.Bootstrap(t.Context())
	must(err)
	receiver := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer receiver.Close()

	var log bytes.Buffer
	results := make(chan Result, 10)
	s := New(Config{DB: db, Catalog: directory, Allow: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}, Log: slog.New(slog.NewTextHandler(&log, nil))})
	// The first attempt panics for want of a sender, and so does the report of each.
	working := s.sender
	s.sender = nil
	s.Attempted = func(_ weirv1.DeliveryType, result Result) {
		if s.sender == nil {
			s.sender = working
		}
		results <- result
		panic("a fault")
	}
	s.Raise(admission.Alert{Workspace: catalog.DefaultWorkspace, Key: "k", URL: receiver.URL, Limit: &policy.Limit{Limit: &weirv1.Limit{}}, Time: time.Now()})
	ctx, stop := context.WithCancel(t.Context())
	stopped := make(chan struct{})
	go func() { s.Run(ctx); close(stopped) }()
	for _, want := range []Result{Retried, Delivered} {
		select {
		case got := <-results:
			if got != want {
				t.Errorf("got %s, want %s", got, want)
			}
		case <-time.After(time.Minute):
			t.Fatalf("no attempt was %s", want)
		}
	}
	stop()
	if <-stopped; !strings.Contains(log.String(), "panic: ") {
		t.Errorf("the log has no panic:\n%s", &log)
	}
}
