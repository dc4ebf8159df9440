package webhook

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"strconv"
	"testing"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/admission"
	"github.com/weir-limits/weir/server/internal/catalog"
	"github.com/weir-limits/weir/server/internal/policy"
	"github.com/weir-limits/weir/server/internal/store"
)

func TestOnlyPublicAndAllowedAddressesArePermitted(t *testing.T) {
	allow := []netip.Prefix{netip.MustParsePrefix("10.1.0.0/16"), netip.MustParsePrefix("fe80::/64")}
	for want, addresses := range map[bool][]string{
		true: {"192.0.2.7", "172.32.0.1", "100.128.0.1", "2001:db8::1", "::ffff:192.0.2.7", "64:ff9b::192.0.2.7", "10.1.2.3", "::ffff:10.1.2.3", "fe80::1%eth0"},
		false: {
			"127.0.0.1", "127.255.0.9", "0.0.0.0", "0.1.2.3", "10.2.0.1", "172.16.0.1", "172.31.255.255", "192.168.1.1", "169.254.169.254",
			"100.100.100.200", "168.63.129.16", "192.0.0.192", "198.19.0.1", "224.0.0.1", "240.0.0.1", "255.255.255.255",
			"::", "::1", "fd00:ec2::254", "fe80:1::1%eth0", "fec0::1%eth0", "ff02::1", "::ffff:127.0.0.1", "::ffff:169.254.169.254", "::127.0.0.1",
			"64:ff9b::127.0.0.1", "64:ff9b::10.1.2.3", "64:ff9b:1::1", "2002:7f00:1::", "2001::1",
		},
	} {
		for _, address := range addresses {
			if got := permitted(netip.MustParseAddr(address), allow); got != want {
				t.Errorf("%s: got %v, want %v", address, got, want)
			}
		}
	}
}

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
