// The counts that providers state, and working out which include which.
import { maxCount } from "./check.js";
import { absent, countAt, pathsOf } from "./paths.js";

/** Where in a usage object each count may stand. The other SDKs have the same table. */
const paths = {
  // All input.
  prompt: pathsOf(`
    prompt_tokens prompt_token_count total_input_tokens prompt_eval_count tokens_evaluated
    input_text_token_count tokens`),
  // The input without `read` and `created`, unless `inside` is set.
  input: pathsOf("input_tokens input_token_count prompt_n"),
  // Cache counts in the form of OpenAI's responses.
  inside: pathsOf("input_tokens_details.cached_tokens input_tokens_details.cache_write_tokens"),
  // Cache reads that are a part of the input.
  cached: pathsOf(`
    prompt_tokens_details.cached_tokens input_tokens_details.cached_tokens cached_tokens
    prompt_cache_hit_tokens num_cached_tokens cached_prompt_text_tokens
    cached_content_token_count total_cached_tokens cached_input_tokens
    input_token_details.cached_tokens input_token_details.cache_read
    input_token_details.priority_cache_read input_token_details.flex_cache_read
    input_token_details.cache_read_tokens`),
  // Cache writes that are a part of the input.
  written: pathsOf(`
    prompt_tokens_details.cache_write_tokens input_tokens_details.cache_write_tokens
    prompt_tokens_details.cache_creation_tokens prompt_tokens_details.cache_creation_input_tokens
    input_token_details.cache_creation input_token_details.cache_write_tokens
    input_token_details.priority_cache_creation input_token_details.flex_cache_creation`),
  // Cache reads in Anthropic's form.
  read: pathsOf("cache_read_input_tokens cache_read_input_token_count cache_n"),
  // Cache writes in Anthropic's form.
  created: pathsOf(`
    cache_creation_input_tokens cache_write_input_tokens cache_write_input_token_count`),
  written5m: pathsOf(`
    cache_creation.ephemeral_5m_input_tokens input_token_details.ephemeral_5m_input_tokens`),
  written1h: pathsOf(`
    cache_creation.ephemeral_1h_input_tokens input_token_details.ephemeral_1h_input_tokens
    prompt_tokens_details.cache_creation_token_details.ephemeral_1h_input_tokens
    cache_details.ttl=1h.input_tokens raw.cache_creation.ephemeral_1h_input_tokens`),
  // Input from tools, which no other count but the total includes.
  toolPrompt: pathsOf("tool_use_prompt_token_count total_tool_use_tokens connector_tokens"),
  audioIn: pathsOf(`
    prompt_tokens_details.audio_tokens input_tokens_details.audio_tokens
    input_token_details.audio_tokens input_token_details.audio
    prompt_tokens_details.modality=AUDIO.token_count
    input_tokens_by_modality.modality=audio.tokens`),
  // A part of `audioIn`.
  cachedAudio: pathsOf(`
    input_token_details.cached_tokens_details.audio_tokens
    cache_tokens_details.modality=AUDIO.token_count
    cached_tokens_by_modality.modality=audio.tokens`),
  output: pathsOf(`
    completion_tokens output_tokens candidates_token_count response_token_count
    total_output_tokens eval_count tokens_predicted predicted_n output_token_count
    generation_token_count results.0.token_count`),
  reasoning: pathsOf(`
    completion_tokens_details.reasoning_tokens output_tokens_details.reasoning_tokens
    output_tokens_details.thinking_tokens reasoning_tokens output_token_details.reasoning
    output_token_details.priority_reasoning output_token_details.flex_reasoning
    output_token_details.reasoning_tokens`),
  // Reasoning in Gemini's form.
  thoughts: pathsOf("thoughts_token_count total_thought_tokens"),
  audioOut: pathsOf(`
    completion_tokens_details.audio_tokens output_tokens_details.audio_tokens
    output_token_details.audio_tokens output_token_details.audio
    candidates_tokens_details.modality=AUDIO.token_count
    response_tokens_details.modality=AUDIO.token_count
    output_tokens_by_modality.modality=audio.tokens`),
  total: pathsOf("total_tokens total_token_count"),
};

type Kind = keyof typeof paths;
export type Counts = Record<Kind, number>;

export const kinds = Object.keys(paths) as Kind[];
export const outputKinds = new Set<Kind>(["output", "reasoning", "thoughts", "audioOut", "total"]);
const zeros = Object.fromEntries(kinds.map((kind) => [kind, 0])) as Counts;

/** The token counts of a `Usage`. */
export interface Tokens {
  inputTokens: number;
  outputTokens: number;
  cachedInputTokens: number;
  cacheWriteTokens: number;
  cacheWrite1hTokens: number;
  audioInputTokens: number;
  audioOutputTokens: number;
  reasoningTokens: number;
}

export function noCounts(): Counts {
  return { ...zeros };
}

export function readCounts(usage: unknown): Counts {
  const counts = noCounts();
  for (const kind of kinds) counts[kind] = countAt(usage, paths[kind]);
  return counts;
}

export function anyUsed(counts: Counts): boolean {
  return kinds.some((kind) => counts[kind] > 0);
}

export function add(counts: Counts, step: Counts): void {
  for (const kind of kinds) counts[kind] += Math.max(step[kind], 0);
}

/** Takes in an event's running totals. A count that it omits or zeroes stays as it was. */
export function restate(counts: Counts, next: Counts): void {
  const cache = counts.read + counts.created;
  const nextCache = Math.max(next.read, 0) + Math.max(next.created, 0);
  const { prompt, input } = counts;
  // Qwen may leave the input out, and then gives OpenAI's cache count too.
  const noInput = next.input === 0 || (next.input === absent && next.cached > 0);
  if (noInput && nextCache > cache) {
    // The first event gave the whole prompt, and this one says how much of it was cached.
    counts.input = Math.max(input - (nextCache - cache), 0);
  } else if ([cache, 0].includes(nextCache) && next.inside <= 0 && next.input === input + cache) {
    // The same prompt, now with its cache counts added in.
    next = { ...next, input: absent };
  }
  for (const kind of kinds) {
    if (next[kind] > (outputKinds.has(kind) ? counts[kind] : 0)) counts[kind] = next[kind];
  }
  if (counts.prompt !== prompt || counts.input !== input) counts.total = Math.max(next.total, 0);
}

/** Works out which counts include which. The result may be past what Settle takes. */
export function resolve(c: Counts): Tokens {
  const cached = Math.max(c.cached, c.read);
  const written = Math.max(c.written, c.created, c.written5m + c.written1h);
  const apart = c.read + c.created;
  const audioIn = Math.max(c.audioIn - c.cachedAudio, 0);
  let reasoning = Math.max(c.reasoning, c.thoughts);
  let { output } = c;
  let input =
    c.prompt ||
    c.input + (c.inside ? 0 : apart) ||
    Math.max(c.total - output - c.thoughts - c.toolPrompt, 0);
  if (apart > 0 && c.total === input + apart + output) input += apart;
  else if (cached > input) input += cached + written;
  else if (written > input) input += written;
  input = Math.max(input, audioIn) + c.toolPrompt;

  if (c.total !== input + output) output += c.thoughts;
  const hidden = c.total - input - output;
  if (hidden > 0) {
    if (reasoning === 0 && output > 0) reasoning = hidden;
    output += hidden;
  }
  if (c.total === 0 && reasoning > output) output += reasoning;
  return {
    inputTokens: input,
    outputTokens: Math.max(output, reasoning, c.audioOut),
    cachedInputTokens: cached,
    cacheWriteTokens: written,
    cacheWrite1hTokens: c.written1h,
    audioInputTokens: audioIn,
    audioOutputTokens: c.audioOut,
    reasoningTokens: reasoning,
  };
}

/** Adds two usages. It lowers each count to what Settle accepts, and each part to its whole. */
export function boundedSum(a: Tokens, b: Tokens): Tokens {
  const sum = (name: keyof Tokens, most: number): number => Math.min(a[name] + b[name], most);
  const inputTokens = sum("inputTokens", maxCount);
  const outputTokens = sum("outputTokens", maxCount);
  const cachedInputTokens = sum("cachedInputTokens", inputTokens);
  const cacheWriteTokens = sum("cacheWriteTokens", inputTokens - cachedInputTokens);
  const audioOutputTokens = sum("audioOutputTokens", outputTokens);
  return {
    inputTokens,
    outputTokens,
    cachedInputTokens,
    cacheWriteTokens,
    cacheWrite1hTokens: sum("cacheWrite1hTokens", cacheWriteTokens),
    audioInputTokens: sum("audioInputTokens", inputTokens),
    audioOutputTokens,
    reasoningTokens: sum("reasoningTokens", outputTokens - audioOutputTokens),
  };
}
