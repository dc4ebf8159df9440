package chaos

import (
	"context"
	"database/sql"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/store"
)

// row is a row of the ledger.
type row struct {
	address, status, endUser string
	admitted                 time.Time
	tokens, cost             int64
}

// findings is the promises that were broken.
type findings []string

func (f *findings) add(format string, args ...any) { *f = append(*f, fmt.Sprintf(format, args...)) }

// verify ends the traffic and fails the test if a promise was broken. Leases end in the background,
// so it looks until all is well or its patience is over.
func (tr *traffic) verify() {
	tr.t.Helper()
	tr.advance()
	tr.stop()
	found := tr.checkWrites()
	for deadline := time.Now().Add(patience / 3); ; time.Sleep(200 * time.Millisecond) {
		if rest := tr.check(); len(rest) == 0 || time.Now().After(deadline) {
			found = append(found, rest...)
			break
		}
	}
	if len(found) > 0 {
		tr.t.Fatalf("with seed %d, %d broken promises:\n%s", seed, len(found), strings.Join(found[:min(len(found), 20)], "\n"))
	}
	var allowed, degraded, undecided int64
	for _, c := range tr.calls {
		undecided += c.undecided.Load()
		if c.degraded {
			degraded++
		}
		if c.allowed {
			allowed++
		}
	}
	tr.t.Logf("seed %d: %d requests, %d allowed, %d degraded, %d attempts without a decision, %d keys minted", seed, len(tr.calls), allowed, degraded, undecided, len(tr.writes))
}

func (tr *traffic) check() (found findings) {
	for _, err := range tr.errors {
		found.add("a caller got an error: %v", err)
	}
	// The counters come first: once they show nothing reserved, the ledger is complete.
	counters, rows := tr.counters(&found, "group_id="+tr.root), tr.ledger()
	tr.checkLedger(&found, rows)
	tr.checkQuotas(&found, rows)
	tr.checkRate(&found, rows)
	tr.checkSlots(&found, slots)
	tr.checkSlots(&found, queued)
	if len(found) == 0 {
		tr.checkCounters(&found, counters, rows)
	}
	return found
}

func (tr *traffic) ledger() (rows []row) {
	must(tr.t, store.Each(context.Background(), tr.db, func(result *sql.Rows) error {
		var r row
		var micros int64
		err := result.Scan(&r.address, &r.status, &r.endUser, &micros, &r.tokens, &r.cost)
		r.admitted = time.UnixMicro(micros)
		rows = append(rows, r)
		return err
	}, "SELECT client_ip, status, end_user, admitted_us, input_tokens + output_tokens, cost_nanos FROM ledger WHERE group_id = $1 ORDER BY admitted_us", tr.root))
	return rows
}

// unguarded reports whether the meter may have been unaware of a call: it was let through in an
// outage, or was unsettled when the meter lost its state.
func (tr *traffic) unguarded(c *call) bool {
	return c.degraded || slices.ContainsFunc(tr.losses, func(loss interval) bool {
		return c.sent.Before(loss.until) && (c.settled.IsZero() || c.settled.After(loss.from) || c.undecided.Load() > 0)
	})
}

// checkLedger holds each call to one row. An attempt without a decision may add a row with its estimate.
func (tr *traffic) checkLedger(found *findings, rows []row) {
	settled, estimated := map[string]int{}, map[string]int64{}
	for _, r := range rows {
		c := tr.calls[r.address]
		if c == nil {
			found.add("unknown: nobody made the request %s", r.address)
			continue
		}
		want := c.estimate
		if r.status == "settled" {
			want = c.used
			settled[r.address]++
		} else {
			estimated[r.address]++
		}
		if r.tokens != want || r.cost != want*nanosPerToken {
			found.add("wrong amount: the %s row of %s has %d tokens and costs %d, for %d tokens", r.status, r.address, r.tokens, r.cost, want)
		}
		if r.status == "open" && !tr.unguarded(c) {
			found.add("still open: %s", r.address)
		}
	}
	for address, c := range tr.calls {
		var settles int
		var estimates int64
		if !c.settled.IsZero() {
			settles = 1
		} else if c.allowed {
			estimates = 1
		}
		if settled[address] < settles || estimated[address] < estimates && !tr.unguarded(c) {
			found.add("lost: %s is not in the ledger", address)
		}
		if settled[address] > settles || estimated[address] > estimates+c.undecided.Load() {
			found.add("doubled: %s has %d settled and %d other rows", address, settled[address], estimated[address])
		}
	}
}

func (tr *traffic) checkQuotas(found *findings, rows []row) {
	spent := map[string]int64{}
	for _, r := range rows {
		if c := tr.calls[r.address]; c != nil && c.kind == quota && !tr.unguarded(c) {
			spent[r.endUser] += r.tokens
		}
	}
	for endUser, tokens := range spent {
		if tokens > endUserQuota {
			found.add("quota overshot: %s got %d tokens of %d", endUser, tokens, endUserQuota)
		}
	}
}

// checkRate looks at every second by the meter's own clock, but for those in which it lost its windows.
func (tr *traffic) checkRate(found *findings, rows []row) {
	var times []time.Time
	for _, r := range rows {
		if c := tr.calls[r.address]; c != nil && c.kind == rate && !c.degraded {
			times = append(times, r.admitted.Truncate(time.Millisecond))
		}
	}
	for i := rateLimit; i < len(times); i++ {
		first, last := times[i-rateLimit], times[i]
		spansLoss := func(loss interval) bool {
			return first.Add(-tr.drift).Before(loss.until) && last.Add(tr.drift).After(loss.from)
		}
		if last.Sub(first) < time.Second && !slices.ContainsFunc(slices.Concat(tr.losses, tr.restarts), spansLoss) {
			found.add("rate overshot: %d requests in the %s from %s", rateLimit+1, last.Sub(first), first.Format(time.StampMilli))
		}
	}
}

// checkSlots counts the callers that at one moment had been admitted, and had neither begun to
// settle nor outlived their lease. The meter's time never leads the test's, since only Redis's clock
// is stepped back, so no lease ends before the time that it names.
func (tr *traffic) checkSlots(found *findings, k kind) {
	changes := map[int64]int{}
	for _, c := range tr.calls {
		until := c.expires
		if !c.settling.IsZero() && c.settling.Before(until) {
			until = c.settling
		}
		if c.kind == k && c.allowed && !tr.unguarded(c) && c.admitted.Before(until) {
			changes[c.admitted.UnixNano()]++
			changes[until.UnixNano()]--
		}
	}
	held := 0
	for _, at := range slices.Sorted(maps.Keys(changes)) {
		if held += changes[at]; held > slotLimit {
			found.add("slots overshot: %d were held at %s", held, time.Unix(0, at).Format(time.StampMilli))
		}
	}
}

// counters returns what is used of each limit, and finds fault with any that is still reserved.
func (tr *traffic) counters(found *findings, query string) map[string]string {
	used := map[string]string{}
	reply := tr.replicas[len(tr.replicas)-1].until(http.StatusOK, "/v1/rate-limits/counters?"+query, nil)
	for _, counter := range reply.Get("items").Array() {
		name := counter.Get("layer").String() + " " + counter.Get("counter").String()
		if used[name] = counter.Get("used").String() + counter.Get("used_usd").String(); counter.Get("reserved").Int() > 0 {
			found.add("still reserved: %s", counter.Raw)
		}
	}
	return used
}

func (tr *traffic) checkCounters(found *findings, counters map[string]string, rows []row) {
	var tokens, cost int64
	byEndUser := map[string]int64{}
	for _, r := range rows {
		tokens, cost = tokens+r.tokens, cost+r.cost
		byEndUser[r.endUser] += r.tokens
	}
	for name, want := range map[string]any{"rpd": len(rows), "tpd": tokens, "budget": money.Format(cost), "concurrency": 0} {
		if got := counters["group "+name]; got != fmt.Sprint(want) {
			found.add("counter differs: %s is %s, and the ledger gives %v", name, got, want)
		}
	}
	delete(byEndUser, "")
	prefix, _, _ := strings.Cut(tr.keys[quota], ".")
	for endUser, want := range byEndUser {
		if got := tr.counters(found, "layer=end_user&key="+prefix+"&end_user="+endUser)["end_user tpd"]; got != fmt.Sprint(want) {
			found.add("counter differs: %s is %s, and the ledger gives %d", endUser, got, want)
		}
	}
}

// checkWrites asks every replica about every key whose fate was acknowledged.
func (tr *traffic) checkWrites() (found findings) {
	for _, r := range tr.replicas {
		r.until(http.StatusOK, "/v1/workspace", nil)
		for _, w := range tr.writes {
			reply := r.api.Admit(w.secret, 0, dryRun)
			if refused := reply.Status == http.StatusUnauthorized; w.revoking == w.revoked && refused != w.revoked {
				found.add("write lost: a key with revoked=%t gets %s", w.revoked, reply.Raw)
			}
		}
	}
	return found
}
