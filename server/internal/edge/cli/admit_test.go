package cli_test

import (
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestAShellScriptAdmitsAndSettles(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	w.Price(Model, "1000", "2000")
	weir(w, "groups", "create", "acme", "--model", Model, "--set", "tpm=1000")
	key := weir(w, "keys", "create", "acme").line()
	admit := []string{"admit", Model, "--key", key, "--input-tokens", "0.4k", "--max-output-tokens", "200", "--end-user", "eve"}
	reservation := weir(w, admit...).hides(key).line()

	equal(t, "a denial's output", try(w.Client, admit...).exits(8, "Denied with 429 tpm_limit.", "has 400 left").hides(key).out, "")
	equal(t, "a denial in JSON", try(w.Client, append(admit, "--json")...).exits(8).json("denial.code"), "tpm_limit")
	try(w.Client, "admit", Model, "--key", prefix(key)).exits(2, "not its prefix")
	try(w.Client, "admit", Model, "--key", key+"x").exits(8, "401 invalid_api_key")
	try(w.Client, "admit", Model).exits(2, "--key")

	try(w.Client, "settle", reservation).exits(2, "input-tokens")
	try(w.Client, "settle", reservation, "--input-tokens", "1", "--cached-input-tokens", "2").exits(3, "--cached-input-tokens must not exceed")
	weir(w, "settle", reservation, "--input-tokens", "300", "--output-tokens", "100").shows("Charged 400 tokens and $0.5.")
	weir(w, "settle", reservation, "--input-tokens", "1").exits(0, "settled before").shows("Charged 400 tokens")
	weir(w, "requests", "--end-user", "eve").shows("settled acme")
	weir(w, admit...)
}

func TestAnOutputEstimateOfZeroDiffersFromNone(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	key := w.Key(w.Group(Policy(List(TPM(1000)), M{"default_output_tokens": 300})))
	for flags, want := range map[string]string{"--input-tokens 7": "307", "--input-tokens 7 --max-output-tokens 0": "7"} {
		args := append(strings.Fields(flags), Model, "--key", key, "--json")
		equal(t, "what a dry run needs with "+flags, weir(w, append([]string{"dry-run"}, args...)...).json("limits.0.needs"), want)
		weir(w, append([]string{"admit"}, args...)...)
		equal(t, "what is reserved with "+flags, weir(w, "explain", key, Model, "--json").json("counters.0.used"), want)
		w.Clock.Advance(2 * time.Minute)
	}
}

func TestTheLogOfRequestsMarksALateSettle(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	weir(w, "groups", "create", "acme", "--model", Model)
	reservation := w.Reserve(weir(w, "keys", "create", "acme").line(), 1, M{"lease_seconds": 1})
	w.Clock.Advance(10 * time.Second)
	Eventually(t, "the lease has ended", func() bool { return weir(w, "requests", "--json").json("0.status") == "expired" })
	w.Settle(reservation, 1).Is(200)
	weir(w, "requests").shows("settled late acme")
}
