package weir

import (
	"math"
	"slices"
)

// These are the counts that a provider may state. Those before countOutput describe the input.
const (
	countPrompt      = iota // all input
	countInput              // the input without countRead and countCreated, unless countInside is set
	countInside             // cache counts in the form of OpenAI's responses
	countCached             // cache reads that are a part of the input
	countWritten            // cache writes that are a part of the input
	countRead               // cache reads in Anthropic's form
	countCreated            // cache writes in Anthropic's form
	countWritten5m          // a part of the cache writes
	countWritten1h          // a part of the cache writes
	countToolPrompt         // input from tools, which no other count but the total includes
	countAudioIn            // a part of the input
	countCachedAudio        // a part of countAudioIn
	countOutput
	countReasoning // a part of the output, or beside it
	countThoughts  // reasoning in Gemini's form
	countAudioOut  // a part of the output
	countTotal
	countKinds
)

// countPaths says where in a usage object each count may stand. The other SDKs have the same table.
var countPaths = [countKinds][]path{
	countPrompt: pathsOf(`prompt_tokens prompt_token_count total_input_tokens prompt_eval_count tokens_evaluated
		input_text_token_count tokens`),
	countInput:  pathsOf(`input_tokens input_token_count prompt_n`),
	countInside: pathsOf(`input_tokens_details.cached_tokens input_tokens_details.cache_write_tokens`),
	countCached: pathsOf(`prompt_tokens_details.cached_tokens input_tokens_details.cached_tokens cached_tokens
		prompt_cache_hit_tokens num_cached_tokens cached_prompt_text_tokens cached_content_token_count
		total_cached_tokens cached_input_tokens input_token_details.cached_tokens input_token_details.cache_read
		input_token_details.priority_cache_read input_token_details.flex_cache_read
		input_token_details.cache_read_tokens`),
	countWritten: pathsOf(`prompt_tokens_details.cache_write_tokens input_tokens_details.cache_write_tokens
		prompt_tokens_details.cache_creation_tokens prompt_tokens_details.cache_creation_input_tokens
		input_token_details.cache_creation input_token_details.cache_write_tokens
		input_token_details.priority_cache_creation input_token_details.flex_cache_creation`),
	countRead:      pathsOf(`cache_read_input_tokens cache_read_input_token_count cache_n`),
	countCreated:   pathsOf(`cache_creation_input_tokens cache_write_input_tokens cache_write_input_token_count`),
	countWritten5m: pathsOf(`cache_creation.ephemeral_5m_input_tokens input_token_details.ephemeral_5m_input_tokens`),
	countWritten1h: pathsOf(`cache_creation.ephemeral_1h_input_tokens input_token_details.ephemeral_1h_input_tokens
		prompt_tokens_details.cache_creation_token_details.ephemeral_1h_input_tokens
		cache_details.ttl=1h.input_tokens raw.cache_creation.ephemeral_1h_input_tokens`),
	countToolPrompt: pathsOf(`tool_use_prompt_token_count total_tool_use_tokens connector_tokens`),
	countAudioIn: pathsOf(`prompt_tokens_details.audio_tokens input_tokens_details.audio_tokens
		input_token_details.audio_tokens input_token_details.audio prompt_tokens_details.modality=AUDIO.token_count
		input_tokens_by_modality.modality=audio.tokens`),
	countCachedAudio: pathsOf(`input_token_details.cached_tokens_details.audio_tokens
		cache_tokens_details.modality=AUDIO.token_count cached_tokens_by_modality.modality=audio.tokens`),
	countOutput: pathsOf(`completion_tokens output_tokens candidates_token_count response_token_count
		total_output_tokens eval_count tokens_predicted predicted_n output_token_count generation_token_count
		results.0.token_count`),
	countReasoning: pathsOf(`completion_tokens_details.reasoning_tokens output_tokens_details.reasoning_tokens
		output_tokens_details.thinking_tokens reasoning_tokens output_token_details.reasoning
		output_token_details.priority_reasoning output_token_details.flex_reasoning
		output_token_details.reasoning_tokens`),
	countThoughts: pathsOf(`thoughts_token_count total_thought_tokens`),
	countAudioOut: pathsOf(`completion_tokens_details.audio_tokens output_tokens_details.audio_tokens
		output_token_details.audio_tokens output_token_details.audio
		candidates_tokens_details.modality=AUDIO.token_count response_tokens_details.modality=AUDIO.token_count
		output_tokens_by_modality.modality=audio.tokens`),
	countTotal: pathsOf(`total_tokens total_token_count`),
}

// counts are as a provider states them, before it is known which include which.
type counts [countKinds]int64

func readCounts(usage *node) (c counts) {
	for kind, paths := range countPaths {
		c[kind] = usage.count(paths)
	}
	return c
}

func (c *counts) anyUsed() bool { return slices.Max(c[:]) > 0 }

// add sums the counts of a further step.
func (c *counts) add(step *counts) {
	for kind, count := range step {
		c[kind] += max(count, 0)
	}
}

// restate takes in the running totals of a stream's event. An event may leave out a count that an earlier one
// gave, or give it as zero, and the earlier count then stays.
func (c *counts) restate(next counts) {
	cache, nextCache := c[countRead]+c[countCreated], max(next[countRead], 0)+max(next[countCreated], 0)
	before := *c
	// Qwen may leave the input out, and then gives OpenAI's cache count too.
	noInput := next[countInput] == 0 || (next[countInput] == absent && next[countCached] > 0)
	switch {
	case noInput && nextCache > cache:
		// The first event gave the whole prompt, and this one says how much of it was cached.
		c[countInput] = max(c[countInput]-(nextCache-cache), 0)
	case (nextCache == cache || nextCache == 0) && next[countInside] <= 0 && next[countInput] == c[countInput]+cache:
		// The same prompt, now with its cache counts added in.
		next[countInput] = absent
	}
	for kind, count := range next {
		if count > 0 && (kind < countOutput || count > c[kind]) {
			c[kind] = count
		}
	}
	if c[countPrompt] != before[countPrompt] || c[countInput] != before[countInput] {
		c[countTotal] = max(next[countTotal], 0)
	}
}

// resolve turns a provider's counts into a Usage, whose input and output include all their parts. Providers differ
// on what their counts include, so it checks them against the total. The result may be more than Settle accepts.
func (c *counts) resolve() Usage {
	u := Usage{
		InputTokens:        c[countPrompt],
		OutputTokens:       c[countOutput],
		CachedInputTokens:  max(c[countCached], c[countRead]),
		CacheWriteTokens:   max(c[countWritten], c[countCreated], c[countWritten5m]+c[countWritten1h]),
		CacheWrite1hTokens: c[countWritten1h],
		AudioInputTokens:   max(c[countAudioIn]-c[countCachedAudio], 0),
		AudioOutputTokens:  c[countAudioOut],
		ReasoningTokens:    max(c[countReasoning], c[countThoughts]),
	}
	total, apart := c[countTotal], c[countRead]+c[countCreated]
	if u.InputTokens == 0 {
		u.InputTokens = c[countInput]
		if c[countInside] == 0 {
			u.InputTokens += apart
		}
	}
	if u.InputTokens == 0 {
		u.InputTokens = max(total-u.OutputTokens-c[countThoughts]-c[countToolPrompt], 0)
	}
	switch {
	case apart > 0 && total == u.InputTokens+apart+u.OutputTokens:
		u.InputTokens += apart
	case u.CachedInputTokens > u.InputTokens:
		u.InputTokens += u.CachedInputTokens + u.CacheWriteTokens
	case u.CacheWriteTokens > u.InputTokens:
		u.InputTokens += u.CacheWriteTokens
	}
	u.InputTokens = max(u.InputTokens, u.AudioInputTokens) + c[countToolPrompt]

	if total != u.InputTokens+u.OutputTokens {
		u.OutputTokens += c[countThoughts]
	}
	if hidden := total - u.InputTokens - u.OutputTokens; hidden > 0 {
		if u.ReasoningTokens == 0 && u.OutputTokens > 0 {
			u.ReasoningTokens = hidden
		}
		u.OutputTokens += hidden
	}
	if total == 0 && u.ReasoningTokens > u.OutputTokens {
		u.OutputTokens += u.ReasoningTokens
	}
	u.OutputTokens = max(u.OutputTokens, u.ReasoningTokens, u.AudioOutputTokens)
	return u
}

// boundedSum adds two usages. It lowers each count to the most that Settle accepts, and each part, such as
// the cached input, to the count that includes it.
func boundedSum(a, b Usage) (u Usage) {
	u.InputTokens = min(a.InputTokens+b.InputTokens, math.MaxInt32)
	u.OutputTokens = min(a.OutputTokens+b.OutputTokens, math.MaxInt32)
	u.CachedInputTokens = min(a.CachedInputTokens+b.CachedInputTokens, u.InputTokens)
	u.CacheWriteTokens = min(a.CacheWriteTokens+b.CacheWriteTokens, u.InputTokens-u.CachedInputTokens)
	u.CacheWrite1hTokens = min(a.CacheWrite1hTokens+b.CacheWrite1hTokens, u.CacheWriteTokens)
	u.AudioInputTokens = min(a.AudioInputTokens+b.AudioInputTokens, u.InputTokens)
	u.AudioOutputTokens = min(a.AudioOutputTokens+b.AudioOutputTokens, u.OutputTokens)
	u.ReasoningTokens = min(a.ReasoningTokens+b.ReasoningTokens, u.OutputTokens-u.AudioOutputTokens)
	return u
}
