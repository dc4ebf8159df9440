package cli_test

import (
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestFlagsTakeAPolicyFilesSpellingsOfNumbers(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	for text, want := range map[string]int{"64k": 64_000, "32,000": 32_000, "16_000": 16_000, "8e3": 8000} {
		weir(w, "models", "set", "m", "--max-output-tokens", text, "--set", "tpm="+text)
		w.Get("/v1/gateway/models/m").Has("max_output_tokens", want, "policy.limits.0.threshold", want)
	}
	try(w.Client, "models", "set", "m", "--max-output-tokens", "64.000").exits(2, "write 64.000 as 64_000")
	try(w.Client, "top", "-n", "1.5").exits(2, "not a whole number")
}
