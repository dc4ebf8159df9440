package money

// Complete adjusts a list of prompts, in place, so that it adds up to t exactly. The list must have at least one
// prompt, each must be valid, and no count may add up to more than t's.
//
// Missing input becomes one more prompt, and missing output goes to the last prompt. A missing part, such as
// reasoning, goes to the last prompts that have room for it.
func (t Tokens) Complete(prompts []Tokens) []Tokens {
	var listed Tokens
	for _, prompt := range prompts {
		listed = listed.Plus(prompt)
	}
	if t.Input > listed.Input {
		prompts = append(prompts, Tokens{Input: t.Input - listed.Input})
	}
	prompts[len(prompts)-1].Output += t.Output - listed.Output
	give := func(part *int64, room, whole int64, given *int64) {
		count := min(room, whole-*given)
		*part, *given = *part+count, *given+count
	}
	for i := len(prompts) - 1; i >= 0; i-- {
		p := &prompts[i]
		give(&p.CachedInput, p.Input-p.CachedInput-p.CacheWrite, t.CachedInput, &listed.CachedInput)
		give(&p.CacheWrite, p.Input-p.CachedInput-p.CacheWrite, t.CacheWrite, &listed.CacheWrite)
		give(&p.CacheWrite1h, p.CacheWrite-p.CacheWrite1h, t.CacheWrite1h, &listed.CacheWrite1h)
		give(&p.AudioInput, p.Input-p.AudioInput, t.AudioInput, &listed.AudioInput)
		give(&p.AudioOutput, p.Output-p.AudioOutput-p.Reasoning, t.AudioOutput, &listed.AudioOutput)
		give(&p.Reasoning, p.Output-p.AudioOutput-p.Reasoning, t.Reasoning, &listed.Reasoning)
	}
	return prompts
}

// CostOfPrompts prices each of a request's prompts at the variant for its own input, and rounds up once. The
// fees are those of the longest. Together the prompts must be within the bounds of [Rates.Cost].
func (p *Price) CostOfPrompts(prompts []Tokens, tier string, uses map[string]int64) int64 {
	var sum tokenCost
	var longest int64
	for _, prompt := range prompts {
		sum.addTokens(p.For(prompt.Input, tier), prompt)
		longest = max(longest, prompt.Input)
	}
	return sum.withFees(p.For(longest, tier), uses)
}
