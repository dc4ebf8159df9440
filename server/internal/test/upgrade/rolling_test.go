package upgrade

import (
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// allowedOrUnavailable checks an old replica's answer to a key that is good.
func allowedOrUnavailable(reply Reply) {
	if reply.Status != 200 {
		reply.Is(503, "error.code", "unavailable")
	}
}

func TestOldAndNewReplicasRunSideBySideUnderLoad(t *testing.T) {
	t.Parallel()
	const plenty = 1_000_000_000
	var (
		first, second released
		group, key    string
		through       balancer
		traffic       *load
	)
	w := Shared(t, RealTime, func(c *server.Config) {
		first, second = startReleased(t, c), startReleased(t, c)
		group = first.Group(Policy(List(Limit("TOKEN", "MONTH", plenty), Slots(callers)), Midday(),
			M{"end_user_limits": List(Limit("TOKEN", "DAY", tokensEach*requestsEach))}))
		key = first.Key(group)
		through.use(first.Client, second.Client)
		traffic = startLoad(t, &through, key)
		traffic.goOn("on the old replicas")
	})
	started := time.Now()
	through.use(first.Client, w.Client, second.Client, w.B)
	traffic.goOn("on both releases")

	// Each release follows what the other writes.
	spare := w.Group()
	for _, pair := range [][2]*Client{{w.Client, first.Client}, {first.Client, w.Client}} {
		writer, reader := pair[0], pair[1]
		minted := writer.Key(spare)
		allowedOrUnavailable(reader.Admit(minted, 0, dryRun))
		rotated := writer.Write("POST", keyPath(spare, minted)+"/rotate", nil).Text("api_key")
		reader.Write("PATCH", keyPath(spare, minted), M{"name": "renamed"})
		allowedOrUnavailable(reader.Admit(rotated, 0, dryRun))
		reader.Admit(minted, 0, dryRun).Is(401)
		w.Do("POST", Groups+"/"+spare+"/api_keys/register", M{"key": minted}).Is(400)
	}

	first.process.Stop()
	through.use(w.Client, second.Client, w.B)
	traffic.goOn("beside the last old replica")
	// This is longer than the new replicas would wait if they saw no old one.
	time.Sleep(time.Until(started.Add(8 * time.Second)))
	equal(t, "the format beside an old replica", formatOf(w), 1)
	for _, n := range novelties {
		n.store(w.Client, w.Group()).Is(400, "error.code", "upgrade_in_progress", "error.param", n.param)
	}
	second.Get(Groups)

	second.process.Kill()
	through.use(w.Client, w.B)
	awaitCompletion(w)
	traffic.goOn("after the upgrade")
	for _, n := range novelties {
		n.store(w.Client, w.Group()).Is(200)
	}

	settled := traffic.audit()
	equal(t, "rows in the ledger", w.Number("SELECT count(*) FROM ledger"), settled)
	equal(t, "settled tokens in the ledger", w.Number("SELECT sum(input_tokens) FROM ledger WHERE status = 'settled'"), settled*tokensEach)
	w.Get("/v1/rate-limits/counters?group_id="+group).Has(`items.#(counter=="tpmo").used`, settled*tokensEach, `items.#(counter=="concurrency").used`, 0)
	t.Logf("%d requests spent %d quotas", settled, traffic.spent.Load())
}

func TestWhatAnOldReplicaAdmitsUncheckedCountsAfterTheUpgrade(t *testing.T) {
	t.Parallel()
	var old released
	var key string
	w := Shared(t, RealTime, func(c *server.Config) {
		old = startReleased(t, c, "--on-outage", "allow")
		key = old.Key(old.Group(Policy(List(Limit("TOKEN", "DAY", 1000)), Midday())))
	})
	w.Settle(w.Reserve(key, 100), 100).Is(200)
	for range 3 {
		reservation := old.Reserve(key, 200)
		if old.Settle(reservation, 200).Status != 200 {
			w.Settle(reservation, 200).Is(200)
		}
	}
	old.process.Kill()
	awaitCompletion(w)
	w.B.Admit(key, 0).Is(200, left, 300)
}

func TestAnOldReplicaCannotReadPastTheEndOfTheUpgrade(t *testing.T) {
	t.Parallel()
	var old released
	w := Shared(t, RealTime, func(c *server.Config) {
		old, c.CompleteUpgrade = startReleased(t, c), catalog.Format
	})
	awaitCompletion(w)
	key := w.Key(w.Group())
	old.Do("GET", Groups, nil).Is(503)
	old.Do("POST", Groups, GroupBody()).Is(503)
	equal(t, "the old replica admits a key that it could misread", old.Admit(key, 0).Status == 200, false)
	Eventually(t, "the old replica says why", func() bool { return strings.Contains(old.process.Log(), "unknown kind") })
}
