package blackbox

import (
	"encoding/json"
	"errors"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

var newFormat = flag.String("write-format", "", "write today's databases to testdata/formats/NAME")

const formats = "testdata/formats"

// keepsake is what a user of a stored database had in hand, and what they were shown.
type keepsake struct {
	Token, Key, Open, Settled string
	Replies                   map[string]json.RawMessage
}

// TestEveryStoredFormatOpensWhole starts today's server on the databases of each release.
func TestEveryStoredFormatOpensWhole(t *testing.T) {
	t.Parallel()
	dirs, _ := filepath.Glob(formats + "/*")
	equal(t, "there is a stored format", len(dirs) > 0, true)
	for _, dir := range dirs {
		t.Run(filepath.Base(dir)+"/sqlite", func(t *testing.T) {
			checkKeepsake(t, dir+"/sqlite.json", Embedded(t, func(c *server.Config) { check(t, os.CopyFS(c.Data, os.DirFS(dir+"/sqlite"))) }))
		})
		t.Run(filepath.Base(dir)+"/postgres", func(t *testing.T) {
			checkKeepsake(t, dir+"/postgres.json", Shared(t, func(c *server.Config) { loadDump(t, c.Postgres, dir+"/postgres.sql") }))
		})
	}
}

func loadDump(t *testing.T, url, path string) {
	dump, err := os.ReadFile(path)
	check(t, err)
	conn, err := pgx.Connect(t.Context(), url)
	check(t, err)
	// A dump empties the search path, and a pooler may give its session to someone else.
	_, err = conn.Exec(t.Context(), string(dump)+"RESET search_path;")
	check(t, errors.Join(err, conn.Close(t.Context())))
}

func checkKeepsake(t *testing.T, path string, w *Weir) {
	var kept keepsake
	text, err := os.ReadFile(path)
	check(t, errors.Join(err, json.Unmarshal(text, &kept)))
	w.Clock.Set("2026-01-14T13:00:00Z")
	c := w.B.As(kept.Token)
	for route, was := range kept.Replies {
		c.Get(route).HasAllOf(string(was))
	}
	c.Settle(kept.Settled, 1).Is(200, "duplicate", true, "tokens", 700, "cost_usd", "0.0021")
	c.Settle(kept.Open, 40).Is(200, "duplicate", false, "cost_usd", "0.00012")
	c.Admit(kept.Key, 0, as("用户")).Is(200, left, 9000-700-25-40, "requests.limit", 250)
}

// fill stores one of everything.
func fill(t *testing.T, w *Weir) (kept keepsake) {
	kept.Token = w.Write("POST", "/v1/workspaces", M{"name": "stored"}).Text("token")
	c := w.As(kept.Token)
	c.Write("PATCH", "/v1/workspace", M{"webhook_secret": "a-secret-for-this-test-alone"})
	c.Price(Model, "3", "15")
	c.Write("PUT", "/v1/gateway/users/owner", Policy(List(Slots(9))))
	root := c.Group(Cascading, OnModel(Limit("TOKEN", "DAY", 9000)), Policy(List(Budget("MONTH", "12.5"), RPM(600, M{"algorithm": "TOKEN_BUCKET", "burst_percent": 50})), M{
		"time_zone": "Europe/Berlin", "tiers": M{"paid": M{"limits": List(RPM(250))}}, "on_exceed": "QUEUE", "fallback_chain": []string{"a", "b"},
		"burst": M{"multiplier": 1.5, "duration_seconds": 60, "triggers_per_day": 2}, "brake": M{"at_percent": 95, "limits": List(RPM(5))},
		"schedule": List(M{"cron": "0 0-5 * * *", "limits": List(RPM(7))})}))
	team := c.Group(Under(root), M{"metadata": M{"external_entity_id": "équipe", "name": "Team", "layer": "team"}})
	c.Write("DELETE", Groups+"/"+c.Group(Under(root)), nil)
	c.Write("PUT", Groups+"/"+team+"/end_users/用户", M{"tier": "paid"})
	c.Write("DELETE", keyPath(team, c.Key(team)), nil)
	kept.Key = c.Key(team, M{"name": "web", "user_id": "owner"})
	c.Write("POST", keyPath(team, kept.Key)+"/rotate", M{"grace_seconds": 86_400})

	kept.Settled = c.Reserve(kept.Key, 900, as("用户"))
	c.Settle(kept.Settled, 700, M{"metadata": M{"order": 7}}).Is(200)
	c.Reserve(kept.Key, 25, M{"lease_seconds": 1})
	c.Admit(kept.Key, 9001).Is(429)
	Eventually(t, "the background has stored its part", func() bool {
		w.Clock.Advance(time.Second)
		return w.Number("SELECT count(*) FROM ledger") == 2 && w.Number("SELECT count(*) FROM events") > 0 && w.Number("SELECT count(*) FROM ledger_rollups") > 0
	})
	// The open reservation names by its digest a price that has been replaced.
	putPrice(c, Model, longContext)
	kept.Open = c.Reserve(kept.Key, 60, M{"lease_seconds": 86_400, "service_tier": "flex", "cached_input_tokens": 10})
	c.Write("PUT", modelRecords+Model, M{"price": searching, "price_source": "litellm", "max_output_tokens": 4096})

	kept.Replies = map[string]json.RawMessage{}
	for _, route := range []string{"/v1/workspace", "/v1/tokens", Groups, Groups + "/" + team + "/api_keys", Groups + "/" + team + "/end_users",
		"/v1/gateway/users", "/v1/gateway/models", "/v1/gateway/events", "/v1/rate-limits/events", "/v1/audit-log"} {
		kept.Replies[route] = json.RawMessage(c.Get(route).Raw)
	}
	return kept
}

// TestTodaysFormatCanBeStored fills a database, and opens it again. With -write-format it also keeps
// it, as each release that changes a format must.
func TestTodaysFormatCanBeStored(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		dir, name := t.TempDir(), "sqlite"
		if w.Config.Shared() {
			name = "postgres"
		}
		if *newFormat != "" {
			dir = filepath.Join(formats, *newFormat)
		}
		text, err := json.Marshal(fill(t, w))
		check(t, errors.Join(err, os.MkdirAll(dir, 0o755)))
		check(t, os.WriteFile(filepath.Join(dir, name+".json"), append(text, '\n'), 0o644))
		w.Restart(func() {
			if *newFormat != "" {
				keepDatabase(t, w, filepath.Join(dir, name))
			}
		})
		checkKeepsake(t, filepath.Join(dir, name+".json"), w)
	})
}

func keepDatabase(t *testing.T, w *Weir, path string) {
	if !w.Config.Shared() {
		check(t, errors.Join(os.CopyFS(path, os.DirFS(w.Config.Data)), os.Remove(filepath.Join(path, "lock"))))
		return
	}
	writeDump(t, w.Config.Postgres, path+".sql")
}

func writeDump(t *testing.T, url, path string) {
	dump, err := exec.CommandContext(t.Context(), "pg_dump", "--inserts", "--no-owner", "--no-privileges", url).Output()
	check(t, err)
	// Comments, psql's own commands and session settings are not part of the data.
	check(t, os.WriteFile(path, regexp.MustCompile(`(?m)^(--.*|\\.*|SET .*|)\n`).ReplaceAll(dump, nil), 0o644))
}
