package cli_test

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestGroupsAreMadeChangedAndDeletedByEitherID(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	weir(w, "groups").exits(0, "There are no groups")
	equal(t, "an empty list", weir(w, "groups", "list", "--json").line(), "[]")
	id := weir(w, "groups", "create", "org", "--mode", "Cascading", "--model", "*", "--set", "tpm={threshold: 2M, alert_at_percent: [80]}", "--set", "rpm=9", "--json").json("id")
	weir(w, "groups", "create", "grp_lookalike", "--parent", id, "--model", Model, "--layer", "team", "--set", "rpm=5").shows("org > grp_lookalike (cascading)", "rpm 5 grp_lookalike", "tpm 2M org")
	weir(w, "groups", "create", "second", "--parent", "org", "--model", Model)
	weir(w, "groups", "tree").shows("org (cascading) - tpm 2M, rpm 9 ├─ grp_lookalike team rpm 5 └─ second")
	weir(w, "groups", "tree", "grp_lookalike").hides("second")

	weir(w, "groups", "update", "org", "--name", "Org", "--set", "TPM=3M", "--set", "on_exceed=queue", "--unset", "rpm")
	w.Get(Groups+"/"+id).Has("metadata.name", "Org", "models.#.slug", []string{"*"},
		"policy", M{"limits": List(TPM(3_000_000, M{"alert_at_percent": []int{80}})), "on_exceed": "QUEUE"})
	try(w.Client, "groups", "update", "second", "--set", "tpm=4M").exits(3, `Child group exceeds parent group limit. The group "org" allows tpm 3M, and "second" would have 4M.`)
	try(w.Client, "groups", "update", "second", "--set", "tpm=0").exits(3, "tpm must be from 1")
	try(w.Client, "groups", "update", "second", "--set", "tmp=1").exits(3, `did you mean "tpm"?`)
	try(w.Client, "groups", "update", "second").exits(2, "Nothing to change")

	try(w.Client, "groups", "delete", "org").exits(3, "--force")
	weir(w, "groups", "delete", "second")
	weir(w, "groups", "delete", id, "--force")
	try(w.Client, "groups", "get", "grp_lookalike").exits(4)
}

func TestListsGoPastOnePage(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	var text strings.Builder
	for i := range 1001 {
		fmt.Fprintf(&text, "\n  g%d: {models: [m]}", i)
	}
	apply(w, file(t, "groups:"+text.String()))
	equal(t, "groups", weir(w, "groups", "--json").json("#"), "1001")
	completed := offline(t, "", "__complete", "groups", "get", "--url", w.URL(), "--token", Token, "g100")
	equal(t, "completion", completed.out, "g100\ng1000\n:4\n")
}

func TestAKeysLife(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	weir(w, "groups", "create", "a", "--model", Model)
	key := weir(w, "keys", "create", "a", "--name", "web", "--user", "owner", "--set", "rpm=2", "--expires", "2030-01-01").line()
	equal(t, "passes", w.Passes(3, key, 0), 2)
	weir(w, "keys").shows(prefix(key) + " web a owner 2030-01-01T00:00:00Z rpm 2")
	equal(t, "one group's keys", weir(w, "keys", "list", "a").out, weir(w, "keys", "list").out)
	weir(w, "keys", "update", prefix(key), "--set", "rpm=9", "--expires", "").shows("Name web", "Expires -", "rpm: 9")

	rotated := weir(w, "keys", "rotate", key, "--grace", "1d").line()
	w.Clock.Advance(23 * time.Hour)
	w.Reserve(key, 0)
	w.Clock.Advance(time.Hour)
	w.Admit(key, 0).Is(401)
	w.Reserve(rotated, 0)

	try(w.Client, "groups", "delete", "a").exits(3, "--force")
	weir(w, "keys", "revoke", rotated).hides(rotated)
	w.Admit(rotated, 0).Is(401)
	try(w.Client, "keys", "get", prefix(key)).exits(4)
}

func TestATokensLife(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	minted := weir(w, "tokens", "create", "dashboard", "--scope", "read", "--json")
	reader := w.As(minted.json("token"))
	weir(w, "tokens").shows(minted.json("id") + " dashboard read").hides(reader.Token)
	try(reader, "export").exits(0)
	try(reader, "groups", "create", "a", "--model", Model).exits(5, "manage")
	weir(w, "tokens", "revoke", minted.json("id"))
	try(reader, "export").exits(5)
}

func TestTheOperatorMakesAndListsWorkspaces(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	owner := w.As(weir(w, "workspaces", "create", "staging").exits(0, "shown only now").line())
	weir(w, "workspaces").shows("default", "staging").hides(owner.Token)
	equal(t, "workspaces", weir(w, "workspaces", "list", "--json").json("#.name"), `["default","staging"]`)
	try(owner, "workspaces", "get").exits(0).shows("Name staging").hides(owner.Get("/v1/workspace").Text("webhook_secret"))
	try(owner, "workspaces").exits(5)
	try(w.Client, "workspaces", "create", "staging").exits(3, "name")
}

func TestAPolicyFileIsAnArgumentOrAFlag(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	const text = "groups: {shop: {models: [acme/chat]}}"
	path := file(t, text)
	offline(t, text, "check", "-").exits(0).shows("1 group")
	offline(t, "", "check", path).exits(0).shows("1 group")
	offline(t, "", "check", path, path).exits(2, "give one file")
	offline(t, "", "check", "").exits(2, "give a policy file")
	weir(w, "apply", path, "--prune").shows("+ group shop")
	weir(w, "apply", "-f", path).shows("Nothing to change.")
	try(w.Client, "apply", path, "-f", path).exits(2, "give one file")
}

func TestExplainShowsEachLimitWithItsSourceAndWhatIsLeft(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		key := apply(w, file(t, `
models: {acme/chat: {price: {input: 1M, output: 1M}, rpm: 500}}
users: {owner: {tpd: 900, on_exceed: queue}}
groups:
  org:
    {mode: cascading, layer: org, models: [], daily_budget_usd: 100, end_user_limit: {rpm: 7}, groups: {
      team: {models: {acme/chat: {tpm: 50}}, keys: {web: {user: owner, rpm: 1}}}}}`))["web"]
		w.Reserve(key, 20, endUser("u-1"))
		weir(w, "explain", key, Model).exits(0, "--end-user").shows("org > team (cascading)", "On a limit queue",
			"key "+prefix(key)+" rpm 1 1 0", "user owner tpd 900 20 880 12 hours", "tpm 50 20 30", "models[acme/chat] of team",
			"org org daily_budget_usd $100 $20 $80 12 hours limits of org", "model acme/chat rpm 500 1 499", "The rpm limit at the key layer has nothing left.")
		equal(t, "an end user's room", weir(w, "explain", prefix(key), Model, "--end-user", "u-1", "--json").json(`counters.#(layer=="end_user").remaining`), "6")
		weir(w, "explain", key, "acme/other").shows("the group team does not list it", "The model has no price")
	})
}

func TestAWholeKeyIsNeitherSentNorShown(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	group, registered := w.Group(), "sk-0123456789abcdefghijklmnopqrstuvwxyz"
	minted := w.Key(group)
	w.Write(http.MethodPost, Groups+"/"+group+"/api_keys/register", M{"key": registered})
	target, _ := url.Parse(w.URL())
	relay := httputil.NewSingleHostReverseProxy(target)
	relay.Transport = w.HTTP().Transport
	watcher := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if sent := fmt.Sprint(r.URL, r.Header, string(body)); strings.Contains(sent, minted[16:]) || strings.Contains(sent, registered[16:]) {
			t.Errorf("a secret was sent: %s", sent)
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		relay.ServeHTTP(rw, r)
	}))
	defer watcher.Close()

	for _, key := range []string{minted, registered} {
		run := func(args ...string) outcome {
			return offline(t, key+"\r\n", append(args, "--url", watcher.URL, "--token", Token)...).hides(key[16:])
		}
		run("explain", key, Model).exits(0).shows(key[:15])
		run("explain", "-", Model, "--json").exits(0).shows(key[:15])
		run("explain", Model, key).exits(4)
		run("explain", "x"+key, Model).exits(4)
		run("top", "--key", key).exits(0)
		run("keys", key).exits(2)
	}
	try(w.Client, "groups", "get", minted).exits(4).hides(minted[16:])
}

func TestUsageAndTopKeepNamesAsText(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		const formula, reversing = `=HYPERLINK("x","y")`, "a\u202eb"
		w.Price(Model, "0.001", "0")
		key := w.Key(w.Group(M{"metadata": M{"external_entity_id": "+1+1", "name": formula}}, Policy(List(RPM(2)))), M{"name": "web"})
		w.Settle(w.Reserve(key, 1, endUser(formula)), 7).Is(200)
		w.Settle(w.Reserve(key, 1, endUser(reversing)), 5).Is(200)
		equal(t, "passes", w.Passes(3, key, 1, endUser(reversing)), 0)
		w.Clock.Advance(2 * time.Minute)
		Eventually(t, "the traffic is in", func() bool {
			return weir(w, "usage", "--json").json("0.traffic.[requests,denials]|@ugly") == "[2,3]"
		})

		rows, err := csv.NewReader(strings.NewReader(weir(w, "usage", "--csv").out)).ReadAll()
		if err != nil || len(rows) != 2 {
			t.Fatalf("read %q, %v", rows, err)
		}
		equal(t, "header", strings.Join(rows[0], " "), "group external_id name requests denials tokens input_tokens output_tokens cached_input_tokens cost_usd "+
			"cache_write_tokens cache_write_1h_tokens audio_input_tokens audio_output_tokens reasoning_tokens")
		equal(t, "row", strings.Join(rows[1][1:], " "), "'+1+1 '"+formula+" 2 3 12 12 0 0 0.000000012 0 0 0 0 0")
		weir(w, "usage", "--dim", "end_user", "--csv").shows(`"'=HYPERLINK(`, `a\u202eb`).hides(reversing)
		weir(w, "usage", "--group", "+1+1", "--since", "2026-01-14", "--until", "2026-01-15").shows("2 3 60.0% 12 <$0.01")
		weir(w, "usage", "--since", "2026-01-13", "--until", "2026-01-14").exits(0, "no such traffic").hides("24 hours")
		weir(w, "top").shows(prefix(key) + " web 2 3")
		weir(w, "top", "--dim", "end-user").shows(`a\u202eb 1 3`).hides(reversing).hides(formula)
		weir(w, "top", "--dim", "end_user", "--by", "tokens", "-n", "1").shows(formula).hides(`\u202e`)
		try(w.Client, "top", "--by", "luck").exits(3)
	})
}

func TestAGroupsTokenExplainsItsOwnKey(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	w.Price(Model, "1", "1")
	group := w.Group(Policy(List(Budget("MONTH", "7"))))
	lead := w.As(w.Write(http.MethodPost, "/v1/tokens", M{"name": "lead", "scopes": []string{"read"}, "group_id": group}).Text("token"))
	try(lead, "explain", w.Key(group), Model).exits(0, "does not see prices").shows("price not shown", "monthly_budget_usd").hides("has no price")
}

func TestExitCodesTellFailuresApart(t *testing.T) {
	w := Embedded(t)
	answering := func(status int) string {
		s := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, _ *http.Request) { rw.WriteHeader(status) }))
		t.Cleanup(s.Close)
		return s.URL
	}
	t.Setenv("WEIR_URL", w.URL()+"/")
	t.Setenv("WEIR_TOKEN", Token+"\n")
	for line, want := range map[string]int{
		"groups": 0, "version": 0, "completion bash": 0,
		"check -f no-such-file.yaml": 1, "groups --url " + answering(http.StatusNotFound): 1,
		"grups": 2, "groups lst": 2, "apply": 2, "apply -f a -f b": 2, "usage --since soon": 2, "usage --csv --json": 2, "groups --url nowhere": 2,
		"check -f -": 3, "tokens create t --scope root": 3,
		"groups get absent": 4, "tokens revoke absent": 4,
		"groups --token wrong": 5,
		"groups --url " + answering(http.StatusServiceUnavailable): 6,
	} {
		offline(t, "", strings.Fields(line)...).exits(want)
	}
	offline(t, "", "groups", "--help").exits(0).hides(Token)
	offline(t, "", "check", "-f", "\x1b[2J").exits(1, `\x1b[2J`).hides("\x1b")
	t.Setenv("WEIR_TOKEN", "")
	offline(t, "", "groups").exits(5, "Set WEIR_TOKEN")
}
