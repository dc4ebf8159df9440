package cli_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const (
	liteList = "../../config/pricelist/testdata/litellm.json"
	devList  = "../../config/pricelist/testdata/modelsdev.json"
	models   = "/v1/gateway/models/"
)

// listOf is a LiteLLM list in which some models have one input price.
func listOf(t testing.TB, input string, slugs ...string) string {
	entries := make([]string, len(slugs))
	for i, slug := range slugs {
		entries[i] = fmt.Sprintf(`%q: {"litellm_provider": "acme", "max_output_tokens": 99, "input_cost_per_token": %s, "output_cost_per_token": 0}`, slug, input)
	}
	return file(t, "{"+strings.Join(entries, ",")+"}")
}

func anyModelKey(w *Weir) string { return w.Key(w.Group(M{"models": List(M{"slug": "*"})})) }

func TestImportedPricesAreCharged(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		weir(w, "prices", "import", liteList, "--dry-run").shows("+ model lark: $2 in, $8 out", "4 new", "Dry run")
		try(w.Client, "prices", "import", liteList, "--dry-run", "--exit-code").exits(7)
		w.Get("/v1/gateway/models").Has("items", List())

		weir(w, "prices", "import", liteList).shows("it has no price: acme/unpriced", "every rate is 0: local/free", "Cheaper in Weir", "input_cost_per_image: lark", "Imported.")
		w.Get(models+"lark").Has("price_source", "litellm", "max_output_tokens", 8192)
		w.Do(http.MethodGet, models+"acme/unpriced", nil).Is(http.StatusNotFound)
		key := anyModelKey(w)
		for cost, usage := range map[string]M{
			"0.208": {"input_tokens": 100_000}, "0.412004": {"input_tokens": 100_001}, "0.0082": {"input_tokens": 1000, "cached_input_tokens": 1000},
			"0.017": {"input_tokens": 1000, "service_tier": "priority"}, "0.05": {"input_tokens": 1000, "uses": M{"web_search": 2}},
		} {
			usage["output_tokens"] = 1000
			w.Settle(w.Reserve(key, 1, M{"model": "lark"}), 0, M{"usage": usage}).Has("cost_usd", cost)
		}

		writes := w.Number("SELECT count(*) FROM audit_log")
		weir(w, "prices", "import", liteList, "--exit-code").shows("4 unchanged", "Nothing to change.")
		equal(t, "writes", w.Number("SELECT count(*) FROM audit_log"), writes)
	})
}

func TestAnImportKeepsOtherPricesUnlessToldOtherwise(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	weir(w, "models", "set", "lark", "--price", "input=9", "--price", "output=9", "--set", "rpm=7")
	weir(w, "prices", "import", devList)
	w.Get(models+"reseller/wren").Has("price.input_usd_per_million", "1.5")

	weir(w, "prices", "import", liteList).shows("set by hand: lark", "imported from models.dev: acme/wren", "2 kept")
	w.Get(models+"lark").Has("price.input_usd_per_million", "9")
	weir(w, "prices", "import", liteList, "--overwrite").shows("~ price.input_usd_per_million: 9 -> 2", "2 updated")
	w.Get(models+"lark").Has("price.input_usd_per_million", "2", "policy.limits", List(RPM(7)))

	weir(w, "prices", "import", devList, "--strip-provider", "--provider", "acme")
	o := weir(w, "prices", "import", devList, "--strip-provider", "--provider", "reseller", "--json")
	equal(t, "note", o.json("notes.0.detail"), "imported from models.dev:acme")
	w.Get(models+"wren").Has("price.input_usd_per_million", "1.1")
}

func TestAnImportChangesNoLimit(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		apply(w, file(t, `models: {"*": {rpd: 2}, own: {rpd: 3}, priced: {price: {input: 5, output: 5}}, bare: {}}`))
		key, want := anyModelKey(w), map[string]int{"new": 1, "own": 2, "priced": 5, "bare": 5}
		for slug := range want {
			w.Reserve(key, 1, M{"model": slug})
		}
		weir(w, "prices", "import", listOf(t, "1e-6", "new", "own", "priced", "bare", "*"), "--overwrite").shows("1 new, 3 updated", "would stand for every model")
		for slug, passes := range want {
			equal(t, slug, w.Passes(5, key, 1, M{"model": slug}), passes)
		}
		weir(w, "explain", key, "new").shows("$1 in", "rpd 2")
	})
}

func TestApplyAndImportLeaveEachOthersWorkAlone(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	policy := file(t, "models: {limited: {rpm: 5, max_output_tokens: 7}, bare: {}, pinned: {price: {input: 3, output: 3}}}")
	apply(w, policy)
	for _, input := range []string{"1e-6", "2e-6"} {
		list := listOf(t, input, "limited", "bare", "pinned", "unlisted")
		weir(w, "prices", "import", list).shows("1 kept")
		weir(w, "apply", "-f", policy, "--prune", "--exit-code")
		weir(w, "prices", "import", list, "--exit-code")
	}
	brief := weir(w, "export").shows("rpm: 5", "max_output_tokens: 7", "bare:").hides("unlisted").hides("litellm").out
	whole := weir(w, "export", "--imported-prices").shows("unlisted").out
	for _, text := range []string{brief, whole} {
		weir(w, "apply", "-f", file(t, text), "--prune", "--exit-code")
	}
	copied := Embedded(t)
	apply(copied, file(t, whole))
	equal(t, "a copy", copied.Get("/v1/gateway/models").Raw, w.Get("/v1/gateway/models").Raw)

	weir(w, "apply", "--prune", "-f", file(t, "models: {bare: {price: {input: 2, output: 0}}}")).shows("- rpm: 5", "- model pinned", "- price_source: litellm").hides("unlisted")
	weir(w, "models").shows("bare 2 0 - hand - - limited 2 0 - litellm - - unlisted 2")
}

func TestAPriceForTheRequestIsNotShownAsFree(t *testing.T) {
	t.Parallel()
	list := file(t, `{"song": {"litellm_provider": "acme", "mode": "chat", "input_cost_per_token": 0, "output_cost_per_token": 0, "output_cost_per_image": 0.04}}`)
	weir(Embedded(t), "prices", "import", list).shows("+ model song: $0 in, $0 out, $0.04 a request")
}

func TestAMaxOutputSetByHandOutlastsExportsAndImports(t *testing.T) {
	t.Parallel()
	w, list := Embedded(t), listOf(t, "1e-6", "m", "other")
	weir(w, "models", "set", "*", "--set", "rpd=1")
	weir(w, "prices", "import", list)
	weir(w, "models", "set", "m", "--max-output-tokens", "7")
	brief := file(t, weir(w, "export").shows("max_output_tokens: 7").hides("other").hides("input").out)

	dearer := listOf(t, "2e-6", "m", "other")
	weir(w, "prices", "import", dearer, "--overwrite")
	weir(w, "apply", "-f", brief, "--prune", "--exit-code")
	w.Get(models+"m").Has("max_output_tokens", 7, "price.input_usd_per_million", "2", "price_source", "litellm")

	before, after, whole := Embedded(t), Embedded(t), Embedded(t)
	apply(before, brief)
	weir(before, "apply", "-f", brief, "--prune", "--exit-code")
	equal(t, "models", weir(before, "models", "--json").json("#.slug"), `["*","m"]`)
	key := anyModelKey(before)
	before.Reserve(key, 1, M{"model": "m"})
	before.Admit(key, 1, M{"model": "m"}).Is(429)
	weir(before, "prices", "import", dearer)
	weir(after, "prices", "import", dearer)
	apply(after, brief)
	apply(whole, file(t, weir(w, "export", "--imported-prices").out))
	for _, copied := range []*Weir{before, after, whole} {
		equal(t, "a copy", copied.Get("/v1/gateway/models").Raw, w.Get("/v1/gateway/models").Raw)
	}

	weir(w, "models", "set", "m", "--price", "input=4")
	weir(w, "prices", "import", dearer, "--overwrite")
	weir(w, "export").shows("max_output_tokens: 7").hides("input")
}

func TestACorrectedPriceOutlastsImportsAndKeepsTheLimitsOfEveryModel(t *testing.T) {
	t.Parallel()
	for name, correct := range map[string]func(*testing.T, *Weir){
		"set":               func(_ *testing.T, w *Weir) { weir(w, "models", "set", "m", "--price", "input=4") },
		"put":               func(_ *testing.T, w *Weir) { w.Price("m", "4", "0") },
		"put what was read": func(_ *testing.T, w *Weir) { w.Price("m", "4", "0", M{"price_source": "litellm"}) },
		"apply an export": func(t *testing.T, w *Weir) {
			edited := file(t, strings.Replace(weir(w, "export", "--imported-prices").out, "input: 0", "input: 4", 1))
			apply(w, edited)
			weir(w, "apply", "-f", edited, "--prune", "--exit-code")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, list := Embedded(t), listOf(t, "0", "m")
			weir(w, "models", "set", "*", "--set", "rpd=2")
			key := anyModelKey(w)
			weir(w, "prices", "import", list)
			w.Reserve(key, 1, M{"model": "m"})
			correct(t, w)
			weir(w, "prices", "import", list).shows("set by hand: m")
			w.Get(models+"m").Has("price.input_usd_per_million", "4", "price_source", "corrected")
			weir(w, "models", "list", "--source", "corrected").shows("m 4 0 - corrected")
			weir(w, "apply", "-f", file(t, weir(w, "export").shows("input: 4").out), "--prune", "--exit-code")
			equal(t, "requests left", w.Passes(5, key, 1, M{"model": "m"}), 1)

			weir(w, "prices", "import", list, "--overwrite")
			w.Get(models+"m").Has("price.input_usd_per_million", "0", "price_source", "litellm", "policy", Absent)
		})
	}
}

func TestAnImportOnlyFillsInTheLongestReply(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	weir(w, "models", "set", "mx", "--max-output-tokens", "5")
	for _, overwrite := range []string{"--overwrite=false", "--overwrite"} {
		weir(w, "prices", "import", listOf(t, "1e-6", "mx"), overwrite)
		w.Get(models+"mx").Has("max_output_tokens", 5, "price_source", "litellm")
		weir(w, "export").shows("max_output_tokens: 5").hides("price")
	}
}

func TestARefusedImportChangesNothing(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	bad := file(t, `{"a": {"input_cost_per_token": 1e-6, "output_cost_per_token": 1e-6}, "z": {"input_cost_per_token": -1}}`)
	try(w.Client, "prices", "import", bad).exits(3, `The entry "z" is malformed: input_cost_per_token must not be negative.`)
	try(w.Client, "prices", "import", devList, "--strip-provider").exits(3, "two prices")
	try(w.Client, "prices", "import", liteList, "--provider", "acm").exits(3, `The list has "acme"`)
	try(w.Client, "prices", "import", file(t, strings.Repeat(" ", 16<<20+1))).exits(3, "at most 16 MiB")
	w.Get("/v1/gateway/models").Has("items", List())
}

func TestTheCommandFetchesAListWithoutTheToken(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	site := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		if strings.Contains(fmt.Sprint(r.Header), w.Token) || r.URL.Path != "/api.json" {
			http.NotFound(out, r)
			return
		}
		http.ServeFile(out, r, devList)
	}))
	defer site.Close()
	try(w.Client, "prices", "import", site.URL+"/gone?key=hush").exits(1, "404").hides("hush")
	weir(w, "prices", "import", site.URL+"/api.json").shows("models.dev list: 2 new")
}

func TestTheAccountOfALargeImportIsShort(t *testing.T) {
	t.Parallel()
	w, slugs := Embedded(t), make([]string, 1200)
	for i := range slugs {
		slugs[i] = fmt.Sprint("m", i)
	}
	list := listOf(t, "0", slugs...)
	weir(w, "prices", "import", list, "--dry-run", "--verbose").shows("+ model m999", "m998, m999")
	if o := weir(w, "prices", "import", list).shows("and 1190 more new", "--verbose"); strings.Count(o.out, "\n") > 25 {
		t.Errorf("the account is long:\n%s", o.out)
	}
	equal(t, "listed", weir(w, "models", "list", "M99*", "m1", "--source", "litellm", "--json").json("#"), "12")
}

func TestModelsAreSetAFieldAtATime(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	weir(w, "models", "set", "*", "--set", "rpm=9")
	weir(w, "prices", "import", liteList)
	weir(w, "models", "set", "lark", "--max-output-tokens", "5").shows("litellm", "Max output tokens 5", "service_tier: priority", "web_search: 0.02")
	weir(w, "models", "set", "lark", "--price", "cache_write_1h=$7", "--unset-price", "variants").
		shows("corrected", "cache_write_1h: 7", "web_search: 0.02").hides("priority")
	weir(w, "models", "set", "lark", "--price", "variants=[{above: 1k, price: {audio_output: 3}}]", "--set", "tpm=1k").
		exits(0, `The policy of "*" no longer applies`)
	w.Get(models+"lark").Has("price.variants.0.above_input_tokens", 1000, "price.cache_write_1h_usd_per_million", "7", "max_output_tokens", 5)
	weir(w, "models", "list", "--source", "corrected").shows("lark 2 8 0.2 corrected tpm 1000 cache_write_1h, 1 fee, 1 variant").hides("wren")

	try(w.Client, "models", "set", "lark", "--price", "resoning=1").exits(3, `did you mean "reasoning"?`)
	try(w.Client, "models", "set", "lark", "--price", "fees={web_search: -1}").exits(3, `"web_search" must not be negative`)
	try(w.Client, "models", "set", "new", "--price", "input=1").exits(3, "output", "is required")
	try(w.Client, "models", "set", "new", "--price", "output=1").exits(3, "input", "is required")
	try(w.Client, "models", "set", "lark").exits(2, "Nothing to change")
	weir(w, "models", "set", "lark", "--no-price").shows("tpm: 1000").hides("output:")
	weir(w, "models", "delete", "lark")
	try(w.Client, "models", "get", "lark").exits(4)
}
