package admission

import (
	"fmt"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/internal/bounds"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/money"
)

// checkPrompts checks the prompts that a Settle lists. It returns prompts that add up to whole, or nil if
// there is only one.
func checkPrompts(listed []*weirv1.PromptUsage, whole money.Tokens) ([]money.Tokens, error) {
	if len(listed) == 0 {
		return nil, nil
	}
	if len(listed) > bounds.MaxPrompts {
		return nil, fault.Field("usage.prompts", "must have at most %d items", bounds.MaxPrompts)
	}
	var sum money.Tokens
	prompts := make([]money.Tokens, len(listed), len(listed)+1)
	for i, p := range listed {
		prompts[i] = tokensOf(p)
		if err := checkTokens(prompts[i]); err != nil {
			return nil, fault.Under(fmt.Sprintf("usage.prompts[%d]", i), err)
		}
		sum = sum.Plus(prompts[i])
	}
	for _, count := range [...]struct {
		name       string
		sum, whole int64
	}{
		{"input_tokens", sum.Input, whole.Input}, {"output_tokens", sum.Output, whole.Output},
		{"cached_input_tokens", sum.CachedInput, whole.CachedInput}, {"cache_write_tokens", sum.CacheWrite, whole.CacheWrite},
		{"cache_write_1h_tokens", sum.CacheWrite1h, whole.CacheWrite1h}, {"audio_input_tokens", sum.AudioInput, whole.AudioInput},
		{"audio_output_tokens", sum.AudioOutput, whole.AudioOutput}, {"reasoning_tokens", sum.Reasoning, whole.Reasoning},
	} {
		if count.sum > count.whole {
			return nil, fault.Field("usage.prompts", "must not add up to more than usage.%s, which includes them", count.name)
		}
	}
	if prompts = whole.Complete(prompts); len(prompts) == 1 {
		return nil, nil
	}
	return prompts, nil
}
