package weir

import (
	"encoding/json"
	"slices"

	"github.com/weir-limits/weir/internal/bounds"
)

// PromptUsage is the part of a [Usage] that one prompt and its answer used. Its counts mean the same.
type PromptUsage struct {
	InputTokens        int64 `json:"input_tokens"`
	OutputTokens       int64 `json:"output_tokens"`
	CachedInputTokens  int64 `json:"cached_input_tokens,omitzero"`
	CacheWriteTokens   int64 `json:"cache_write_tokens,omitzero"`
	CacheWrite1hTokens int64 `json:"cache_write_1h_tokens,omitzero"`
	AudioInputTokens   int64 `json:"audio_input_tokens,omitzero"`
	AudioOutputTokens  int64 `json:"audio_output_tokens,omitzero"`
	ReasoningTokens    int64 `json:"reasoning_tokens,omitzero"`
}

// Prompts lists the prompts of a call that had several. Unlike a slice it can be compared with ==.
// The zero value is empty, and its JSON is that of a slice.
type Prompts struct {
	// encoded is a JSON list, or empty.
	encoded string
}

// PromptsOf copies some prompts.
func PromptsOf(prompts ...PromptUsage) Prompts {
	if len(prompts) == 0 {
		return Prompts{}
	}
	encoded, _ := json.Marshal(prompts)
	return Prompts{string(encoded)}
}

// List returns the prompts as a new slice, or nil if there are none.
func (p Prompts) List() []PromptUsage {
	if p.encoded == "" {
		return nil
	}
	var prompts []PromptUsage
	_ = json.Unmarshal([]byte(p.encoded), &prompts)
	return prompts
}

// MarshalJSON implements [json.Marshaler].
func (p Prompts) MarshalJSON() ([]byte, error) {
	if p.encoded == "" {
		return []byte("[]"), nil
	}
	return []byte(p.encoded), nil
}

// UnmarshalJSON implements [json.Unmarshaler].
func (p *Prompts) UnmarshalJSON(data []byte) error {
	var prompts []PromptUsage
	if err := json.Unmarshal(data, &prompts); err != nil {
		return err
	}
	*p = PromptsOf(prompts...)
	return nil
}

var (
	// iterationPaths lead from a holder to Anthropic's iterations: its own, Vercel's copy and LangChain's.
	iterationPaths = pathsOf(`usage.iterations usage.raw.iterations response_metadata.usage.iterations`)
	stepsPath      = pathOf("steps")
)

// A promptList has the prompts that a reply tells apart. Each has some input.
type promptList []Usage

func (l promptList) with(usage *node) promptList {
	var c counts
	c.add(new(readCounts(usage)))
	if u := boundedSum(c.resolve(), Usage{}); u.InputTokens > 0 && len(l) < bounds.MaxPrompts {
		return append(l, u)
	}
	return l
}

func (l promptList) withIterations(holder *node) promptList {
	for _, p := range iterationPaths {
		if iterations := holder.at(p).list(); len(iterations) > 0 {
			for _, iteration := range iterations {
				// An advisor is another model, which the totals of some packages leave out.
				if iteration.at(typePath).text() != "advisor_message" {
					l = l.with(iteration)
				}
			}
			break
		}
	}
	return l
}

// withStep adds one of Vercel's steps, which may itself have had several prompts.
func (l promptList) withStep(step *node) promptList {
	if longer := l.withIterations(step); len(longer) > len(l) {
		return longer
	}
	return l.with(step.at(usagePath))
}

// after returns the list as it is after a reply or an event.
func (l promptList) after(holder *node) promptList {
	if holder.at(typePath).text() == finishStep {
		return l.withStep(holder)
	}
	var listed promptList
	for _, step := range holder.at(stepsPath).list() {
		listed = listed.withStep(step)
	}
	if listed == nil {
		listed = listed.withIterations(holder)
	}
	if listed == nil {
		return l
	}
	return listed
}

func (u *Usage) tokenCounts() [8]*int64 {
	return [...]*int64{
		&u.InputTokens, &u.OutputTokens, &u.CachedInputTokens, &u.CacheWriteTokens, &u.CacheWrite1hTokens,
		&u.AudioInputTokens, &u.AudioOutputTokens, &u.ReasoningTokens,
	}
}

// within raises each count of a usage to at least the sum over the prompts. It also lists the prompts in the
// usage, if there was more than one and Settle would accept them.
func (l promptList) within(u Usage) Usage {
	if len(l) == 0 {
		return u
	}
	var sums [8]int64
	prompts := make([]PromptUsage, len(l))
	for i, p := range l {
		for kind, count := range p.tokenCounts() {
			sums[kind] += *count
		}
		prompts[i] = PromptUsage{
			p.InputTokens, p.OutputTokens, p.CachedInputTokens, p.CacheWriteTokens, p.CacheWrite1hTokens,
			p.AudioInputTokens, p.AudioOutputTokens, p.ReasoningTokens,
		}
	}
	for kind, count := range u.tokenCounts() {
		*count = max(*count, sums[kind])
	}
	u = boundedSum(u, Usage{})
	wholes := u.tokenCounts()
	if slices.EqualFunc(sums[:], wholes[:], func(sum int64, whole *int64) bool { return sum <= *whole }) && l[0].InputTokens < u.InputTokens {
		u.Prompts = PromptsOf(prompts...)
	}
	return u
}
