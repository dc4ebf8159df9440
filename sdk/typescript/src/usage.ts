import { isCount, isObject, maxCount } from "./encode.js";
import type { Usage } from "./types.js";

/**
 * Reads the usage from a whole reply, or from a stream's events in order. It knows OpenAI's chat
 * completions, completions, embeddings and responses, and Anthropic's messages. It gives undefined
 * if they report none.
 */
export function readUsage(replyOrEvents: unknown): Usage | undefined {
  const reader = new UsageReader();
  for (const event of Array.isArray(replyOrEvents) ? replyOrEvents : [replyOrEvents]) {
    reader.add(event);
  }
  return reader.usage(0);
}

/** Gathers usage over a stream. Both vendors send running totals, so the latest count stands. */
export class UsageReader {
  #input: number | undefined;
  #output: number | undefined;
  #cached: number | undefined;
  #written: number | undefined;
  /** Anthropic's input count leaves out the cache counts, where OpenAI's and ours include them. */
  #cacheIsExtra = false;

  add(event: unknown): void {
    if (!isObject(event)) return;
    const usage = event.usage ?? field(event.response, "usage") ?? field(event.message, "usage");
    if (!isObject(usage)) return;
    this.#input = first(usage.prompt_tokens, usage.input_tokens, this.#input);
    this.#output = first(usage.completion_tokens, usage.output_tokens, this.#output);

    const details = usage.prompt_tokens_details ?? usage.input_tokens_details;
    const { cache_read_input_tokens: read, cache_creation_input_tokens: created } = usage;
    this.#cached = first(field(details, "cached_tokens"), read, this.#cached);
    this.#written = first(field(details, "cache_write_tokens"), created, this.#written);
    // Gateways that put Anthropic's cache fields in an OpenAI reply have already added them in.
    if (first(read, created) !== undefined) {
      this.#cacheIsExtra = !isCount(usage.prompt_tokens) && !isObject(details);
    }
  }

  /** Gives the usage so far, with `assumedInput` standing in if only output was reported. */
  usage(assumedInput: number): Usage | undefined {
    if (this.#input === undefined && this.#output === undefined) return undefined;
    const cached = this.#cached ?? 0;
    const written = this.#written ?? 0;
    const input = (this.#input ?? assumedInput) + (this.#cacheIsExtra ? cached + written : 0);
    // Counts that contradict each other are cut to fit, since Weir would refuse them whole.
    const inputTokens = Math.min(input, maxCount);
    const cachedInputTokens = Math.min(cached, inputTokens);
    return {
      inputTokens,
      outputTokens: this.#output ?? 0,
      cachedInputTokens,
      cacheWriteTokens: Math.min(written, inputTokens - cachedInputTokens),
    };
  }
}

function field(value: unknown, name: string): unknown {
  return isObject(value) ? value[name] : undefined;
}

function first(...values: unknown[]): number | undefined {
  return values.find(isCount);
}
