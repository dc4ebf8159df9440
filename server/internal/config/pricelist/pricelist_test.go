package pricelist_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
	"github.com/weir-limits/weir/server/internal/config/pricelist"
	"github.com/weir-limits/weir/server/internal/config/reconcile"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

func fixture(t testing.TB, name string) string {
	data, err := os.ReadFile("testdata/" + name + ".json")
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// lite is a LiteLLM list of one entry. IN and OUT stand for the names of its two main rates.
func lite(provider, fields string) string {
	return fmt.Sprintf(`{"m": {"litellm_provider": %q, %s}}`, provider, strings.NewReplacer("IN", "input_cost_per_token", "OUT", "output_cost_per_token").Replace(fields))
}

func dev(fields string) string { return `{"p": {"models": {"m": {` + fields + `}}}}` }

const oneAndTwo = `"IN": 1e-6, "OUT": 2e-6, `

// In each case the price is written as in a policy file, and is empty for an entry that is skipped.
func TestAnEntryBecomesThePriceThatItStates(t *testing.T) {
	for name, c := range map[string]struct{ list, price, notes string }{
		"float noise":          {lite("a", `"IN": 2.9999900000000002e-06, "OUT": 6.999999999999999e-7`), "input: 2.99999, output: 0.7", ""},
		"too fine":             {lite("a", `"IN": 1e-40, "OUT": "1.0000000005E-6"`), "input: 0.000000001, output: 1.000000001", ""},
		"past a float":         {dev(`"cost": {"input": 999999.999999999, "output": 0.1}`), "input: 999999.999999999, output: 0.1", ""},
		"no price":             {lite("a", `"IN": null`), "", "skipped it has no price"},
		"no cost":              {dev(`"cost": {}`), "", "skipped it has no price"},
		"only input":           {lite("a", `"mode": "chat", "IN": 1e-6`), "", "skipped it has no output price"},
		"only output":          {dev(`"cost": {"output": 1}`), "", "skipped it has no input price"},
		"only a tier":          {lite("a", `"IN_flex": 1e-6, "OUT_flex": 1e-6`), "", "skipped it has no price"},
		"an embedding":         {lite("a", `"mode": "embedding", "IN": 1e-6`), "input: 1, output: 0", ""},
		"zeros":                {lite("a", `"IN": 0, "OUT": 0.0, "input_cost_per_second": 0e3`), "input: 0, output: 0", "free every rate is 0"},
		"zeros and a query":    {lite("a", `"IN": 0, "OUT": 0, "input_cost_per_query": 0.002`), "", "skipped it is not priced by the token"},
		"a song":               {lite("a", `"mode": "chat", "IN": 0, "OUT": 0, "output_cost_per_image": 0.04`), "input: 0, output: 0, request: 0.04", ""},
		"any number of images": {lite("a", `"mode": "image_generation", "IN": 0, "OUT": 0, "output_cost_per_image": 0.04`), "", "skipped it is not priced by the token"},
		"video by the second":  {lite("a", `"OUT": 2e-6, "input_cost_per_video_per_second": 5e-4`), "input: 0, output: 2", "cheaper input_cost_per_video_per_second"},
		"image tokens":         {lite("a", `"IN": 1e-6, "output_cost_per_image_token": 4e-5`), "input: 1, output: 40", ""},
		"every rate": {
			lite("a", oneAndTwo+`"cache_read_input_token_cost": 1e-7, "cache_creation_input_token_cost": 3e-6, "cache_creation_input_token_cost_above_1hr": 4e-6,
				"input_cost_per_audio_token": 5e-6, "output_cost_per_audio_token": 6e-6, "output_cost_per_reasoning_token": 7e-6, "input_cost_per_request": 0.008`),
			"input: 1, output: 2, cached_input: 0.1, cache_write: 3, cache_write_1h: 4, audio_input: 5, audio_output: 6, reasoning: 7, request: 0.008", "",
		},
		"tiers and thresholds": {
			lite("a", oneAndTwo+`"IN_above_200k_tokens": 3e-6, "OUT_above_200k_tokens": 4e-6, "IN_priority": 5e-6, "IN_above_200k_tokens_priority": 6e-6, "IN_flex": 1e-6`),
			`input: 1, output: 2, variants: [{above: 200k, price: {input: 3, output: 4}},
			{tier: priority, price: {input: 5, output: 2}}, {tier: priority, above: 200k, price: {input: 6, output: 4}}]`, "",
		},
		"rates that keep in step": {
			lite("a", oneAndTwo+`"output_cost_per_reasoning_token": 2e-6, "cache_creation_input_token_cost": 2e-6, "cache_creation_input_token_cost_above_1hr": 3e-6,
				"OUT_above_8k_tokens": 5e-6, "cache_creation_input_token_cost_above_8k_tokens": 4e-6`),
			"input: 1, output: 2, reasoning: 2, cache_write: 2, cache_write_1h: 3, variants: [{above: 8k, price: {input: 1, output: 5, reasoning: 5, cache_write: 4, cache_write_1h: 6}}]", "",
		},
		"a batch with only an input rate": {
			lite("a", oneAndTwo+`"cache_read_input_token_cost": 1e-7, "IN_batches": 5e-7`),
			"input: 1, output: 2, cached_input: 0.1, variants: [{tier: batch, price: {input: 0.5, output: 1, cached_input: 0.5}}]", "",
		},
		"ranges": {
			lite("a", `"tiered_pricing": [{"range": [32000.0, 64000.0], "IN": 3e-6, "OUT": 4e-6}, {"range": [0, 32000.0], "IN": 1e-6, "OUT": 2e-6, "cache_read_input_token_cost": 1e-7}]`),
			"input: 1, output: 2, cached_input: 0.1, variants: [{above: 32k, price: {input: 3, output: 4, cached_input: 3}}]", "",
		},
		"xAI's threshold":   {lite("xAI ", oneAndTwo+`"IN_above_128k_tokens": 3e-6`), "input: 1, output: 2, variants: [{above: 127999, price: {input: 3, output: 2}}]", ""},
		"Fireworks's cache": {lite("fireworks_ai", oneAndTwo+`"mode": "chat"`), "input: 1, output: 2, cached_input: 0.5", ""},
		"OpenAI's fast": {
			lite("openai", oneAndTwo+`"IN_priority": 3e-6`),
			"input: 1, output: 2, variants: [{tier: fast, price: {input: 3, output: 2}}, {tier: priority, price: {input: 3, output: 2}}]", "",
		},
		"Anthropic's multipliers": {
			lite("anthropic", oneAndTwo+`"provider_specific_entry": {"us": 1.1, "fast": 6}`),
			"input: 1, output: 2, variants: [{tier: fast, price: {input: 6, output: 12}}]", "cheaper provider_specific_entry.us",
		},
		"searches": {
			lite("a", oneAndTwo+`"search_context_cost_per_query": {"search_context_size_medium": 0.01, "search_context_size_high": 0.02}`),
			"input: 1, output: 2, fees: {web_search: 0.01}", "cheaper search_context_cost_per_query.search_context_size_high",
		},
		"what a price cannot say": {
			lite("a", oneAndTwo+`"input_cost_per_image_token": 1e-6, "input_cost_per_video_token": 5e-7, "output_cost_per_video_token": 9e-6, "IN_overnight": 1e-6,
				"off_peak_pricing": {"IN": 1e-7}, "input_dbu_cost_per_token": 1e-5`),
			"input: 1, output: 2", "cheaper input_cost_per_token_overnight; omitted input_cost_per_video_token; omitted off_peak_pricing; cheaper output_cost_per_video_token",
		},
		"models.dev's rates": {
			dev(`"cost": {"input": 1, "output": 2, "cache_read": 3, "cache_write": 4, "input_audio": 5, "output_audio": 6, "reasoning": 7, "image": 8, "context_over_200k": {"input": 9, "output": 2}}`),
			"input: 1, output: 2, cached_input: 3, cache_write: 4, audio_input: 5, audio_output: 6, reasoning: 7, variants: [{above: 200k, price: {input: 9, output: 2}}]", "cheaper cost.image",
		},
		"models.dev's tiers and modes": {
			dev(`"cost": {"input": 1, "output": 2, "tiers": [{"tier": {"size": 272000}, "input": 5, "output": 3}], "context_over_200k": {"input": 5, "output": 3}},
				"experimental": {"modes": {"fast": {"cost": {"input": 2, "output": 4}, "provider": {"body": {"service_tier": "priority"}}}, "plain": {}}}`),
			`input: 1, output: 2, variants: [{above: 272k, price: {input: 5, output: 3}},
			{tier: fast, price: {input: 2, output: 4}}, {tier: fast, above: 272k, price: {input: 5, output: 4}},
			{tier: priority, price: {input: 2, output: 4}}, {tier: priority, above: 272k, price: {input: 5, output: 4}}]`, "",
		},
		"models.dev's catalog": {`{"models": {}, "providers": ` + dev(`"cost": {"input": 1, "output": 2}`) + `}`, "input: 1, output: 2", ""},
	} {
		list, err := pricelist.Parse(c.list)
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		var want *weirv1.Price
		if c.price != "" {
			file, err := policyfile.Parse([]byte("models: {m: {price: {" + strings.Join(strings.Fields(c.price), " ") + "}}}"))
			if err != nil {
				t.Fatalf("%s: %v", name, err)
			}
			want = file.Config.Models[0].Price
		}
		var notes []string
		for _, note := range list.Entries[0].Notes {
			notes = append(notes, note.Kind+" "+note.Detail)
		}
		if got := list.Entries[0].Price; !proto.Equal(got, want) || strings.Join(notes, "; ") != c.notes {
			t.Errorf("%s:\ngot  %v %q\nwant %v %q", name, got, notes, want, c.notes)
		}
	}
}

var malformedLists = map[string]string{
	" \n":                                   "The list is empty.",
	`[1]`:                                   "This is neither",
	`{"data": [{"id": "a"}]}`:               "This is neither",
	"<html>":                                "not valid JSON at line 1",
	"{\"a\": {},\n\"b\": {\"mode\": 1,}}":   `not valid JSON at line 2, in the entry "b"`,
	`{"p": {"models": {"m": {}, "m": {}}}}`: `in the entry "p/m": duplicate`,
	`{"a": {"litellm_provider": "a"}, "b": 3}`:          `The entry "b" is malformed: it must be an object.`,
	`{"a\n": {"litellm_provider": "a"}}`:                `The entry "a\n" is malformed: its name`,
	`{"p": {"models": {}}, "q": {}}`:                    `The provider "q" is malformed`,
	lite("a", `"IN": "cheap"`):                          `The entry "m" is malformed: input_cost_per_token must be a number.`,
	lite("a", `"IN": 1e999999999`):                      "input_cost_per_token must be a number.",
	lite("a", `"OUT_flex": -1e-6`):                      "output_cost_per_token_flex must not be negative.",
	lite("a", `"IN": 2.5`):                              "input_cost_per_token must be at most 1.",
	lite("a", `"tiered_pricing": {}`):                   "tiered_pricing must be an array",
	lite("a", `"tiered_pricing": [{"IN": 1e-6}]`):       "tiered_pricing[0].range must start",
	dev(`"cost": 3`):                                    `The entry "p/m" is malformed: cost must be an object.`,
	dev(`"cost": {"input": true}`):                      "cost.input must be a number.",
	dev(`"cost": {"tiers": [{"tier": {"size": 1.5}}]}`): "cost.tiers[0].tier.size must be a whole number",
}

func TestAMalformedListIsRefusedWithItsEntry(t *testing.T) {
	refuses := func(list, want string) {
		if _, err := pricelist.Parse(list); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.100s: got %v, want %s", list, err, want)
		}
	}
	for list, want := range malformedLists {
		refuses(list, want)
	}
	refuses(strings.Repeat(" ", pricelist.MaxSize+1), "at most 16 MiB")
	var many strings.Builder
	for i := range pricelist.MaxEntries {
		fmt.Fprintf(&many, `"%d": {}, `, i)
	}
	refuses(`{`+many.String()+`"a": {"litellm_provider": "a"}}`, "at most 20000 entries")
}

func TestAListIsReadInUTF16AndNotInACodePage(t *testing.T) {
	list := fixture(t, "litellm")
	saved, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(list, "\n", "\r\n"))
	if text, err := pricelist.ReadText(strings.NewReader(saved)); err != nil || text != list {
		t.Errorf("got %q, %v", text, err)
	}
	if _, err := pricelist.ReadText(strings.NewReader("{\n\"caf\xe9\": {}}")); err == nil || !strings.Contains(err.Error(), "line 2") {
		t.Errorf("got %v", err)
	}
}

func TestFiltersChooseEntriesAndNeverMergeTwoPrices(t *testing.T) {
	type request = weirv1.ImportPricesRequest
	lite, dev := fixture(t, "litellm"), fixture(t, "modelsdev")
	for want, r := range map[string]*request{
		"acme/embed acme/wren lark local/free": {PriceList: lite},
		"acme/embed acme/wren lark":            {PriceList: lite, SkipFree: true},
		"lark local/free":                      {PriceList: lite, Providers: []string{"OpenAI", "l*"}},
		"acme/wren":                            {PriceList: lite, Providers: []string{"acme"}, Patterns: []string{"*r*n"}},
		"embed wren":                           {PriceList: lite, Providers: []string{"acme"}, StripProvider: true},
		"acme/wren reseller/wren":              {PriceList: dev},
		"wren":                                 {PriceList: dev, Providers: []string{"reseller"}, StripProvider: true},
		"":                                     {PriceList: `{"*": {"input_cost_per_token": 0, "output_cost_per_token": 0}}`},

		`No entry matches "open". The list has "openai".`: {PriceList: lite, Providers: []string{"acme", "open"}},
		`No entry matches "lar*ark".`:                     {PriceList: lite, Patterns: []string{"lar*ark"}},
		`No entry matches "l.rk".`:                        {PriceList: lite, Patterns: []string{"l.rk"}},
		`Entries of the providers "acme" and "reseller" would give "wren" two prices. Import one provider at a time, or leave the providers in the slugs.`: {PriceList: dev, StripProvider: true},
	} {
		list, err := pricelist.Parse(r.PriceList)
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		entries, err := list.Select(r)
		if err != nil {
			got = []string{err.Error()}
		}
		for _, entry := range entries {
			if entry.Price != nil {
				got = append(got, entry.Slug)
			}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

// FuzzParse holds any list to one of two ends: a refusal, or prices that a workspace takes once.
func FuzzParse(f *testing.F) {
	f.Add(fixture(f, "litellm"), true)
	f.Add(fixture(f, "modelsdev"), false)
	f.Add(lite("anthropic", oneAndTwo+`"provider_specific_entry": {"fast": 6}, "tiered_pricing": [{"range": [0, 9], "IN": 0}, {"range": [9, 99], "IN": 1}]`), false)
	for list := range malformedLists {
		f.Add(list, false)
	}
	f.Fuzz(func(t *testing.T, text string, strip bool) {
		prices, err := reconcile.ReadImport(&weirv1.ImportPricesRequest{PriceList: text, StripProvider: strip})
		if fault.Is(err, fault.Invalid) || fault.Is(err, fault.TooLarge) {
			return
		} else if err != nil {
			t.Fatal(err)
		}
		tx := catalog.Scratch()
		for run := range 2 {
			if reply, err := prices.Write(tx); err != nil || run == 1 && len(reply.Changes) > 0 {
				t.Fatalf("run %d: %v, %v", run, reply, err)
			}
		}
	})
}
