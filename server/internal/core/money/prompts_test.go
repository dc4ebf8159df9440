package money

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestCompletedPromptsAreValidAndAddUp(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	upTo := func(most int64) int64 { return random.Int64N(most + 1) }
	// grown returns valid counts that are no lower than some others.
	grown := func(c Tokens) Tokens {
		c.Input, c.Output = c.Input+upTo(1)*upTo(9), c.Output+upTo(1)*upTo(9)
		c.CachedInput += upTo(c.Input - c.CachedInput - c.CacheWrite)
		c.CacheWrite += upTo(c.Input - c.CachedInput - c.CacheWrite)
		c.CacheWrite1h += upTo(c.CacheWrite - c.CacheWrite1h)
		c.AudioInput += upTo(c.Input - c.AudioInput)
		c.Reasoning += upTo(c.Output - c.AudioOutput - c.Reasoning)
		c.AudioOutput += upTo(c.Output - c.AudioOutput - c.Reasoning)
		return c
	}
	for range 5000 {
		var listed []Tokens
		var whole, sum Tokens
		for i := range 1 + upTo(3) {
			listed = append(listed, grown(Tokens{}))
			whole = whole.Plus(listed[i])
		}
		whole = grown(whole)
		prompts := whole.Complete(slices.Clone(listed))
		for i, p := range prompts {
			if min(p.Input-p.CachedInput-p.CacheWrite, p.CacheWrite-p.CacheWrite1h, p.Input-p.AudioInput, p.Output-p.AudioOutput-p.Reasoning) < 0 ||
				i < len(listed) && p.Input != listed[i].Input {
				t.Fatalf("%v of %v became %v", listed, whole, prompts)
			}
			sum = sum.Plus(p)
		}
		if sum != whole {
			t.Fatalf("%v of %v became %v", listed, whole, prompts)
		}
	}
}
