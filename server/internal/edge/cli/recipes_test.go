package cli_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const (
	docs  = "../../../../docs/"
	layer = "error._extra.layer"
	code  = "error.code"
)

var (
	large  = M{"model": "acme/large"}
	noWait = M{"max_wait_seconds": 0}
)

func endUser(name string) M { return M{"end_user": name} }

// recipes has the behaviour that each file under docs/recipes promises.
var recipes = map[string]func(t *testing.T, w *Weir, keys map[string]string){
	"public-site": func(t *testing.T, w *Weir, keys map[string]string) {
		web, bot := keys["web"], M{"client_ip": "192.0.2.66"}
		w.Admit(web, 10).Is(400, code, "end_user_required")
		equal(t, "passes of one visitor", w.Passes(12, web, 10, endUser("eager")), 10)
		for i := range 30 {
			w.Reserve(web, 10, bot, endUser(fmt.Sprint("made-up-", i)))
		}
		w.Admit(web, 10, bot, endUser("made-up-30")).Is(429, layer, "ip")
		w.Reserve(web, 150_000, endUser("reader"), M{"client_ip": "192.0.2.7"})
		w.Clock.Advance(time.Hour)
		w.Admit(web, 60_000, endUser("reader")).Is(429, code, "tpd_limit", layer, "end_user")
	},
	"multi-tenant": func(t *testing.T, w *Weir, keys map[string]string) {
		equal(t, "passes of a free tenant", w.Passes(22, keys["tenant-a"], 0), 20)
		w.Admit(keys["tenant-a"], 0, large).Is(403, code, "model_not_allowed")
		w.Reserve(keys["tenant-b"], 1_500_000, large)
		w.Admit(keys["tenant-b"], 1).Is(429, layer, "tenant")
		w.Reserve(keys["tenant-c"], 500_000)
		w.Admit(keys["tenant-c"], 1).Is(429, layer, "platform")
		weir(w, "explain", keys["tenant-c"], Model).shows("monthly_budget_usd $5000 $0.5 $4999.5")
	},
	"blast-radius": func(t *testing.T, w *Weir, keys map[string]string) {
		equal(t, "passes of a runaway job", w.Passes(6, keys["batch"], 62_500, noWait), 4)
		w.Admit(keys["development"], 1, large).Is(403)
		leaked := w.Reserve(keys["development"], 50_000)
		w.Admit(keys["development"], 1).Is(429, layer, "key")
		w.Reserve(keys["production"], 700_000)
		w.Settle(leaked, 5_000_000).Is(200, "cost_usd", "5")
		w.Clock.Advance(2 * time.Minute)
		w.Admit(keys["development"], 1).Is(429, code, "budget_limit")
		w.Reserve(keys["production"], 1_000_000)
	},
	"premium-tier": func(t *testing.T, w *Weir, keys map[string]string) {
		equal(t, "passes of a standard user", w.Passes(7, keys["standard"], 0, endUser("customer-7")), 5)
		equal(t, "passes of a premium user", w.Passes(62, keys["standard"], 0, endUser("customer-42")), 60)
		w.Reserve(keys["standard"], 200_000, large)
		w.Admit(keys["standard"], 100, large).Is(429, code, "tpm_limit")
		w.Admit(keys["premium"], 100, large).Is(200, "model", "acme/chat")
	},
	"flash-event": func(t *testing.T, w *Weir, keys map[string]string) {
		web := keys["web"]
		equal(t, "passes in the first burst", w.Passes(110, web, 0), 110)
		w.Admit(web, 0).Is(200, "requests.limit", 5000)
		equal(t, "passes of one visitor in a burst", w.Passes(12, web, 0, endUser("eager")), 10)
		for _, step := range []struct {
			when   string
			after  time.Duration
			passes int
		}{{"in the cool-down", 11 * time.Minute, 100}, {"in the second burst", 30 * time.Minute, 102}, {"with both bursts spent", time.Hour, 100}} {
			w.Clock.Advance(step.after)
			equal(t, "passes "+step.when, w.Passes(102, web, 0), step.passes)
		}
	},
	"month-end-brake": func(t *testing.T, w *Weir, keys map[string]string) {
		jobs := keys["jobs"]
		spend := func(reservation string, dollars int) {
			w.Settle(reservation, 0, M{"usage": M{"input_tokens": 0, "output_tokens": dollars * 40_000}}).Is(200, "cost_usd", fmt.Sprint(dollars))
			w.Clock.Advance(2 * time.Minute)
		}
		equal(t, "passes at full speed", w.Passes(15, jobs, 0, large), 15)
		spend(w.Reserve(jobs, 0, large), 47_600)
		last := w.Admit(jobs, 1, large).Is(200, "warnings.0.code", "soft_limit_exceeded").Text("reservation")
		equal(t, "further passes under the brake", w.Passes(14, jobs, 0, large, noWait), 9)
		spend(last, 2_400)
		w.Admit(jobs, 1, large).Is(429, code, "budget_limit")
		w.Reserve(jobs, 0, large, M{"read_only": true})
		w.Clock.Set("2026-02-01T04:59:59Z")
		w.Admit(jobs, 1, large).Is(429, code, "budget_limit")
		w.Clock.Advance(time.Second)
		equal(t, "passes in New York's February", w.Passes(15, jobs, 1, large), 15)
	},
	"office-hours": func(t *testing.T, w *Weir, keys map[string]string) {
		for _, step := range []struct {
			at  string
			rpm int
		}{
			{"2026-01-19T06:59:00+01:00", 500}, {"2026-01-19T07:00:00+01:00", 10_000}, {"2026-01-19T09:00:00+01:00", 30_000},
			{"2026-01-19T18:00:00+01:00", 10_000}, {"2026-01-24T12:00:00+01:00", 10_000}, {"2026-07-06T09:00:00+02:00", 30_000},
			{"2026-12-28T12:00:00+01:00", 200}, {"2027-01-01T23:59:00+01:00", 200}, {"2027-01-02T00:00:00+01:00", 500},
		} {
			w.Clock.Set(step.at)
			w.Admit(keys["tools"], 0).Is(200, "requests.limit", step.rpm)
		}
	},
	"production-starter": func(t *testing.T, w *Weir, keys map[string]string) {
		api := keys["api"]
		equal(t, "passes of one end user", w.Passes(62, api, 0, endUser("eager")), 60)
		w.Admit(api, 2_000_000).Is(200, "warnings.0.counter", "tpm")
		w.Admit(api, 1_000_000).Is(429, layer, "environment", code, "tpm_limit")
		w.Settle(w.Reserve(keys["ci"], 0), 25_000_000).Is(200)
		w.Clock.Advance(2 * time.Minute)
		w.Admit(keys["ci"], 1).Is(429, layer, "environment", code, "budget_limit")
		w.Settle(w.Reserve(api, 0), 975_000_000).Is(200)
		w.Clock.Advance(2 * time.Minute)
		w.Admit(api, 1).Is(429, layer, "org", code, "budget_limit")
	},
}

func TestEachRecipeDoesWhatItSays(t *testing.T) {
	t.Parallel()
	paths, _ := filepath.Glob(docs + "recipes/*")
	equal(t, "recipe files", len(paths), len(recipes))
	page, err := os.ReadFile(docs + "recipes.md")
	if err != nil {
		t.Fatal(err)
	}
	for name, behaviour := range recipes {
		path := docs + "recipes/" + name + ".yaml"
		equal(t, "recipes.md links to "+name, strings.Contains(string(page), "(recipes/"+name+".yaml)"), true)
		t.Run(name, func(t *testing.T) {
			Both(t, func(t *testing.T, w *Weir) {
				offline(t, "", "check", "-f", path).exits(0)
				behaviour(t, w, apply(w, path))
				weir(w, "apply", "-f", path, "--prune", "--prune-keys", "--exit-code")
			})
		})
	}
}

func TestEachExampleInTheReferenceIsAValidFile(t *testing.T) {
	page, err := os.ReadFile(docs + "policy-files.md")
	blocks := strings.Split(string(page), "```yaml\n")[1:]
	if err != nil || len(blocks) == 0 {
		t.Fatalf("found no examples: %v", err)
	}
	for _, block := range blocks {
		example, _, _ := strings.Cut(block, "```")
		offline(t, example, "check", "-f", "-").exits(0)
	}
}
