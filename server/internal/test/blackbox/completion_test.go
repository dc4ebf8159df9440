package blackbox

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// formatOneChannel is where the replicas that wrote the stored sample listened.
const formatOneChannel = "weir:oaa6n4:freed"

// upgrading starts two replicas on a database of format 1, after doing something to their Redis.
func upgrading(t *testing.T, prepare func(*server.Config, rueidis.Client)) (*Weir, *logBook) {
	t.Parallel()
	book, logging := keepLog(t)
	return Shared(t, logging, func(c *server.Config) {
		loadDump(t, c.Postgres, formats+"/1/redis.sql")
		prepare(c, dialRedis(t, c.Redis))
	}), book
}

func formatOf(c *Client) int { return int(scrape(c)["weir_installation_format"]) }

// unmetered returns a key with 1,000 tokens a day, of which the ledger has 600 and the meter only 100.
func unmetered(w *Weir) string {
	key := w.Key(w.Group(Policy(List(Limit("TOKEN", "DAY", 1000)))))
	w.Settle(w.Reserve(key, 100), 100).Is(200)
	w.Number("UPDATE ledger SET input_tokens = 600 WHERE workspace_id = 'default' RETURNING 1")
	w.Admit(key, 0, dryRun).Is(200, left, 900)
	return key
}

func TestANewInstallationHasTodaysFormatFromItsFirstWrite(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		equal(t, "the version that stored the format", w.Number("SELECT version FROM documents WHERE kind = 'installation'"), 1)
		equal(t, "the format", formatOf(w.B), catalog.Format)
		w.Get("/v1/workspaces").Has("items.#.id", []string{"default"})
	})
}

func TestAnUpgradeCompletesOnceTheOlderReplicasHaveGone(t *testing.T) {
	var leave func()
	w, book := upgrading(t, func(c *server.Config, redis rueidis.Client) {
		c.OnOutage = "allow"
		older, _ := redis.Dedicate()
		older.SetPubSubHooks(rueidis.PubSubHooks{OnMessage: func(rueidis.PubSubMessage) {}})
		check(t, older.Do(context.Background(), older.B().Subscribe().Channel(formatOneChannel).Build()).Error())
		leave = older.Close
	})
	key := unmetered(w)
	// This is longer than the replicas would wait if they saw nobody.
	time.Sleep(8 * time.Second)
	equal(t, "the format beside an older replica", formatOf(w.B), 1)
	equal(t, "warnings", book.count(`WARN msg="Replicas of the previous release are running`), 2)
	grownByATier := func() bool { return len(w.Reserve(key, 0, onTier("priority"))) > len(w.Reserve(key, 0)) }
	equal(t, "a tier is in a token that an older replica may read", grownByATier(), false)

	leave()
	Eventually(t, "both replicas say that it is complete", func() bool { return book.count("The upgrade is complete") == 2 })
	equal(t, "the format", formatOf(w.B), catalog.Format)
	w.B.Admit(key, 0, dryRun).Is(200, left, 400)
	equal(t, "a tier is in a token afterwards", grownByATier(), true)
}

func TestAnUpgradeIsCompletedByAFlagIfRedisWillNotCountSubscribers(t *testing.T) {
	w, book := upgrading(t, func(_ *server.Config, redis rueidis.Client) {
		for _, node := range redis.Nodes() {
			check(t, node.Do(t.Context(), node.B().AclSetuser().Username("default").Rule("-pubsub").Build()).Error())
		}
	})
	key := unmetered(w)
	time.Sleep(8 * time.Second)
	equal(t, "the format", formatOf(w.B), 1)
	equal(t, "replicas that name the flag", book.count("--complete-upgrade=2"), 2)

	config := w.Config
	config.CompleteUpgrade = catalog.Format + 1
	_, err := server.Start(t.Context(), config)
	equal(t, "another format is refused", err != nil && strings.Contains(err.Error(), "--complete-upgrade"), true)
	config.CompleteUpgrade = catalog.Format
	third, err := server.Start(t.Context(), config)
	check(t, err)
	w.Servers = append(w.Servers, third)
	Eventually(t, "every replica says that it is complete", func() bool { return book.count("The upgrade is complete") == 3 })
	w.B.Admit(key, 0, dryRun).Is(200, left, 400)
}

func TestQuotasAreRebuiltEvenIfTheReplicaThatCompletedTheUpgradeDied(t *testing.T) {
	t.Parallel()
	w := Shared(t)
	rewrite(w, "installation", "format", "}", `,"recounting":true}`)
	w.Restart()
	key := unmetered(w)
	Eventually(t, "another replica has finished", func() bool {
		return w.Number("SELECT count(*) FROM documents WHERE body LIKE '%recounting%'") == 0
	})
	w.B.Admit(key, 0, dryRun).Is(200, left, 400)
}
