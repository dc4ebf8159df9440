package blackbox

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// redisKeepsake is what the callers of a stored Redis had in hand. The sample is three files:
// redis.txt has Redis's keys, redis.sql the database that belongs to them, and redis.json this.
type redisKeepsake struct {
	Token string
	// Seconds is how far the clock had moved from its start.
	Seconds            int
	Keys, Reservations map[string]string
}

// TestEveryStoredRedisFormatStillBinds starts today's server on the Redis of each release.
func TestEveryStoredRedisFormatStillBinds(t *testing.T) {
	t.Parallel()
	dirs, _ := filepath.Glob(formats + "/*")
	equal(t, "there is a stored format", len(dirs) > 0, true)
	for _, dir := range dirs {
		t.Run(filepath.Base(dir), func(t *testing.T) { checkRedisSample(t, dir) })
	}
}

// TestTodaysFormatOfRedisCanBeStored fills a Redis, and opens a copy of it. With -write-format it
// also keeps the copy.
func TestTodaysFormatOfRedisCanBeStored(t *testing.T) {
	t.Parallel()
	// pg_dump changes its session's settings, so it must not go through a pooler.
	var direct string
	w, dir := Shared(t, func(c *server.Config) { direct = c.Postgres }), t.TempDir()
	if *newFormat != "" {
		dir = filepath.Join(formats, *newFormat)
	}
	text, err := json.MarshalIndent(fillRedis(t, w), "", " ")
	check(t, errors.Join(err, os.MkdirAll(dir, 0o755)))
	check(t, os.WriteFile(dir+"/redis.json", append(text, '\n'), 0o644))
	w.Restart(func() {
		writeDump(t, direct, dir+"/redis.sql")
		writeListing(t, w.Config.Redis, dir+"/redis.txt")
	})
	checkRedisSample(t, dir)
}

// fillRedis leaves one of each thing that the meter keeps, each under a key of its own.
func fillRedis(t *testing.T, w *Weir) redisKeepsake {
	kept := redisKeepsake{Seconds: 50, Keys: map[string]string{}, Reservations: map[string]string{}}
	kept.Token = w.Write("POST", "/v1/workspaces", M{"name": "counted"}).Text("token")
	c, keys, held := w.As(kept.Token), kept.Keys, kept.Reservations
	c.Price(Model, "3", "15")
	for name, policy := range map[string]M{
		"long log":  Policy(List(RPM(100), TPM(1000))),
		"wide log":  Policy(List(TPM(10*million), Limit("OUTPUT_TOKEN", "MINUTE", 1000))),
		"end users": Policy(List(), M{"end_user_limits": List(RPM(2), Limit("TOKEN", "DAY", 100))}),
		"burst":     Policy(List(RPM(2)), M{"burst": M{"multiplier": 2, "duration_seconds": 30, "triggers_per_day": 1}}),
		"slots":     Policy(List(Slots(3), TPM(1000))),
		"periods":   Policy(List(Limit("TOKEN", "DAY", 1000), Budget("MONTH", "1"))),
		"late":      Policy(List(TPM(1000))),
	} {
		keys[name] = c.Key(c.Group(policy))
	}
	for _, algorithm := range algorithms {
		keys[algorithm] = c.Key(c.Group(Policy(List(TPM(600, M{"algorithm": algorithm})))))
	}
	rebuilt := c.Group()
	keys["rebuilt"] = c.Key(rebuilt)

	held["late"] = c.Reserve(keys["late"], 100, M{"lease_seconds": 1})
	c.Settle(c.Reserve(keys["rebuilt"], 70), 70).Is(200)
	for range kept.Seconds {
		w.Clock.Advance(time.Second)
		c.Settle(c.Reserve(keys["long log"], 10), 10).Is(200)
		c.Settle(c.Reserve(keys["wide log"], 100_000), 0, M{"usage": M{"input_tokens": 100_000, "output_tokens": 4}}).Is(200)
	}
	Eventually(t, "a lease has ended", func() bool { return w.Number("SELECT count(*) FROM ledger WHERE status = 'expired'") == 1 })
	c.Settle(held["late"], 300).Is(200, "duplicate", false)

	for _, algorithm := range algorithms {
		c.Settle(c.Reserve(keys[algorithm], 600), 600).Is(200)
	}
	for range 3 {
		c.Settle(c.Reserve(keys["burst"], 0), 0).Is(200)
	}
	for range 2 {
		c.Settle(c.Reserve(keys["end users"], 30, as("用户")), 30).Is(200)
	}
	held["retried"] = c.Reserve(keys["slots"], 400, M{"lease_seconds": 3600, "request_id": "again"})
	held["renewed"] = c.Reserve(keys["slots"], 100, M{"lease_seconds": 5})
	c.Do("POST", "/v1/renew", M{"reservation": held["renewed"], "lease_seconds": 600}).Is(200)
	held["abandoned"] = c.Reserve(keys["slots"], 77, M{"lease_seconds": 20})

	c.Settle(c.Reserve(keys["periods"], 100), 300).Is(200)
	held["periods"] = c.Reserve(keys["periods"], 200, M{"lease_seconds": 3600})
	c.Patch(rebuilt, Policy(List(Limit("TOKEN", "MONTH", 500))))
	held["rebuilt"] = c.Reserve(keys["rebuilt"], 30, M{"lease_seconds": 3600})
	return kept
}

func checkRedisSample(t *testing.T, dir string) {
	var kept redisKeepsake
	text, err := os.ReadFile(dir + "/redis.json")
	check(t, errors.Join(err, json.Unmarshal(text, &kept)))
	w := Shared(t, func(c *server.Config) {
		loadDump(t, c.Postgres, dir+"/redis.sql")
		loadListing(t, c.Redis, dir+"/redis.txt")
		clock := c.Clock
		c.Clock = func() time.Time { return clock().Add(time.Duration(kept.Seconds) * time.Second) }
	})
	c, keys, held := w.B.As(kept.Token), kept.Keys, kept.Reservations
	look := func(name string) Reply { t.Helper(); return c.Admit(keys[name], 0, dryRun).Is(200) }

	// At the instant of the sample, everything binds as it did.
	look("long log").Has(left, 500, "requests.remaining", 50)
	look("wide log").Has(left, 800)
	c.Admit(keys["wide log"], 5*million-199, dryRun).Is(429)
	c.Admit(keys["wide log"], 5*million-200, dryRun).Is(200)
	for _, algorithm := range algorithms {
		c.Admit(keys[algorithm], 100, dryRun).Is(429)
	}
	c.Admit(keys["end users"], 0, as("用户")).Is(429, layer, "end_user")
	c.Admit(keys["end users"], 0, as("another")).Is(200)
	c.Admit(keys["burst"], 0).Is(200)
	c.Admit(keys["burst"], 0).Is(429)

	c.Settle(held["late"], 300).Is(200, "duplicate", true)
	look("late").Has(left, 700)

	look("periods").Has(left, 500)
	c.Settle(held["periods"], 50).Is(200, "duplicate", false)
	look("periods").Has(left, 650)
	counters(c, "key="+prefixOf(keys["periods"])).Has(`items.#(type=="COST").used_usd`, "0.00105")
	look("rebuilt").Has(left, 400)

	c.Admit(keys["slots"], 0).Is(429, code, "concurrency_limit")
	equal(t, "the retry's reservation", c.Reserve(keys["slots"], 400, M{"lease_seconds": 3600, "request_id": "again"}), held["retried"])
	c.Settle(held["retried"], 150).Is(200, "duplicate", false)
	c.Settle(held["retried"], 150).Is(200, "duplicate", true)
	c.Admit(keys["slots"], 0, M{"lease_seconds": 3600}).Is(200, left, 1000-150-100-77)
	c.Admit(keys["slots"], 0).Is(429, code, "concurrency_limit")

	// Twenty seconds on, ten slices have left each log, the buckets have refilled by a third, and the
	// abandoned lease has ended.
	w.Clock.Advance(20 * time.Second)
	look("long log").Has(left, 600, "requests.remaining", 60)
	look("wide log").Has(left, 840)
	look("late").Has(left, 800)
	look("TOKEN_BUCKET").Has(left, 200)
	c.Admit(keys["SLIDING_WINDOW"], 100, dryRun).Is(429)
	Eventually(t, "the abandoned reservation is in the ledger", func() bool {
		return w.Number("SELECT count(*) FROM ledger WHERE status = 'expired' AND input_tokens = 77") == 1
	})
	c.Admit(keys["slots"], 0, M{"lease_seconds": 3600}).Is(200)
	c.Admit(keys["slots"], 0).Is(429, code, "concurrency_limit")
	c.Do("POST", "/v1/renew", M{"reservation": held["renewed"], "lease_seconds": 900}).Is(200)

	// The day's one burst has been used, and the quotas outlast the windows.
	w.Clock.Advance(2 * time.Minute)
	c.Admit(keys["burst"], 0).Is(200)
	c.Admit(keys["burst"], 0).Is(200)
	c.Admit(keys["burst"], 0).Is(429)
	c.Admit(keys["end users"], 41, as("用户")).Is(429, layer, "end_user")
	c.Admit(keys["end users"], 40, as("用户")).Is(200)
	c.Settle(held["rebuilt"], 10).Is(200, "duplicate", false)
	look("rebuilt").Has(left, 420)
}
