// Reads the usage of a call from its reply. docs/usage.md has the providers and the rules.
import { isObject } from "./check.js";
import {
  add,
  anyUsed,
  boundedSum,
  type Counts,
  kinds,
  noCounts,
  outputKinds,
  readCounts,
  resolve,
  restate,
  type Tokens,
} from "./counts.js";
import { absent, at, countAt, itemsAt, pathOf, pathsOf, textAt } from "./paths.js";
import { promptsAfter, withPrompts } from "./prompts.js";
import { ToolTally } from "./tools.js";
import type { PromptUsage, Usage } from "./types.js";

/**
 * From an event to the objects in it that may have a usage. Such an object, or the event itself, is
 * called a holder.
 */
const wrappers = pathsOf(
  "response message chunk interaction x_groq choices.0 generations.0.0.message kwargs",
);
/** From a holder to usage objects, the most trusted last. */
const usages = pathsOf("meta_info amazon-bedrock-invocationMetrics usage_metadata usage");
/** These show that a holder has its counts among its own fields. */
const bareCounts = pathsOf(
  "prompt_eval_count eval_count tokens_evaluated generation_token_count input_text_token_count",
);
/** From a holder to the tier, the most trusted last. */
const tiers = pathsOf(`
  service_tier service_tier.type usage.service_tier usage_metadata.service_tier
  usage_metadata.traffic_type response_metadata.service_tier response_metadata.usage.service_tier
  provider_metadata.openai.service_tier`);
const speeds = pathsOf("usage.speed response_metadata.usage.speed");
/** To the JSON in a reply or an event of Bedrock's InvokeModel. */
const encoded = pathsOf("body chunk.bytes");
const path = {
  id: pathOf("id"),
  type: pathOf("type"),
  metadata: pathOf("metadata"),
  timings: pathOf("timings"),
  totalUsage: pathOf("total_usage"),
  steps: pathOf("steps"),
  usage: pathOf("usage"),
  iterations: pathOf("iterations"),
  chunkMark: pathOf("tool_call_chunks"),
};

/**
 * Reads the usage from a whole reply, or from a stream's events in order. Each is an object of the
 * vendor's package, parsed JSON, or JSON as text or bytes. It gives undefined if they count no
 * token, since zeros are what a server writes when it does not count.
 */
export function readUsage(replyOrEvents: unknown): Usage | undefined {
  const reader = new UsageReader();
  for (const event of Array.isArray(replyOrEvents) ? replyOrEvents : [replyOrEvents]) {
    reader.add(event);
  }
  const usage = reader.usageOr({ inputTokens: 0, outputTokens: 0 });
  return usage.inputTokens || usage.outputTokens ? usage : undefined;
}

/** Reports whether a value is text, which a model may have written, and not a provider's object. */
export function isText(value: unknown): value is string | Uint8Array {
  return typeof value === "string" || value instanceof Uint8Array;
}

/** Makes a `Usage` that leaves out the optional parts that are empty. */
export function usageOf(
  tokens: Tokens,
  serviceTier: string,
  uses: Record<string, number>,
  prompts: Tokens[],
): Usage {
  return {
    ...countsOf(tokens),
    ...(serviceTier && { serviceTier }),
    ...(Object.keys(uses).length > 0 && { uses }),
    ...(prompts.length > 0 && { prompts: prompts.map(countsOf) }),
  };
}

function countsOf(tokens: Tokens): PromptUsage {
  const { inputTokens, outputTokens, cachedInputTokens, cacheWriteTokens, ...parts } = tokens;
  return {
    inputTokens,
    outputTokens,
    cachedInputTokens,
    cacheWriteTokens,
    ...Object.fromEntries(Object.entries(parts).filter(([, count]) => count > 0)),
  };
}

/** Gathers the usage of one call. */
export class UsageReader {
  #counts = noCounts();
  /** Anthropic's iterations that its other counts leave out, such as compactions. */
  #extra = noCounts();
  #tier = "";
  #fast = false;
  #prompts: Tokens[] = [];
  readonly #tools = new ToolTally();

  add(part: unknown): void {
    const event = isText(part) ? parse(part) : part;
    if (this.#readHolder(event) || wrappers.some((p) => this.#readHolder(at(event, p)))) return;
    // Bedrock's events have no id. The metadata of a reply with one is the customer's to write.
    if (at(event, path.id) !== undefined || this.#readHolder(at(event, path.metadata))) return;
    const bytes = encoded.map((p) => at(event, p)).find((value) => value instanceof Uint8Array);
    if (bytes) this.add(bytes);
  }

  /** Uses the estimate for what no reply counted. An input of zero counts as missing. */
  usageOr(estimate: Usage): Usage {
    const stated = boundedSum(resolve(this.#counts), resolve(this.#extra));
    const [tokens, prompts] = withPrompts(stated, this.#prompts);
    if (tokens.inputTokens === 0) {
      tokens.inputTokens = estimate.inputTokens;
      tokens.cachedInputTokens = estimate.cachedInputTokens ?? 0;
      tokens.outputTokens ||= estimate.outputTokens;
    }
    return usageOf(tokens, this.#fast ? "fast" : this.#tier, this.#tools.uses(), prompts);
  }

  #readHolder(holder: unknown): boolean {
    if (!isObject(holder)) return false;
    for (const p of tiers) this.#tier = tierName(textAt(holder, p)) || this.#tier;
    this.#fast ||= speeds.some((p) => textAt(holder, p) === "fast");
    this.#tools.read(holder);
    this.#prompts = promptsAfter(this.#prompts, holder);

    // Vercel's total covers every step, so it replaces all that came before.
    const total = readCounts(at(holder, path.totalUsage));
    if (anyUsed(total)) {
      // Only the steps say which cache writes are for an hour.
      const steps = noCounts();
      for (const step of itemsAt(holder, path.steps)) add(steps, readCounts(at(step, path.usage)));
      total.written1h = Math.max(total.written1h, steps.written1h, this.#counts.written1h);
      this.#counts = noCounts();
      this.#extra = noCounts();
      add(this.#counts, total);
      return true;
    }
    const bare = countAt(holder, bareCounts) > 0 ? holder : undefined;
    return [at(holder, path.timings), bare, ...usages.map((p) => at(holder, p))]
      .map((usage) => usage !== undefined && this.#readUsage(holder, usage))
      .includes(true);
  }

  #readUsage(holder: unknown, usage: unknown): boolean {
    const counts = this.#counts;
    const next = readCounts(usage);
    // A gateway that states prompt_tokens has already summed the iterations.
    if (next.prompt <= 0 && this.#readIterations(usage, next)) return true;
    if (!anyUsed(next)) return false;
    if (textAt(holder, path.type) === "finish-step") {
      add(counts, next);
    } else if (Array.isArray(at(holder, path.chunkMark)) && next.input < counts.input) {
      // A LangChain chunk holds an increment, unless it states the whole prompt again.
      for (const kind of kinds) {
        if (kind === "input" || outputKinds.has(kind)) counts[kind] += Math.max(next[kind], 0);
        else counts[kind] = Math.max(counts[kind], next[kind]);
      }
    } else {
      restate(counts, next);
    }
    return true;
  }

  /** Takes a usage that lists Anthropic's iterations. It is final, so its zeros stand. */
  #readIterations(usage: unknown, top: Counts): boolean {
    const [messages, extra] = [noCounts(), noCounts()];
    for (const iteration of itemsAt(usage, path.iterations)) {
      const isMessage = ["message", "fallback_message"].includes(textAt(iteration, path.type));
      add(isMessage ? messages : extra, readCounts(iteration));
    }
    if (!anyUsed(messages) && !anyUsed(extra)) return false;
    for (const kind of kinds) {
      const stated = top[kind] === absent ? this.#counts[kind] : top[kind];
      this.#counts[kind] = Math.max(stated, messages[kind]);
    }
    this.#extra = extra;
    return true;
  }
}

function parse(json: string | Uint8Array): unknown {
  try {
    return JSON.parse(typeof json === "string" ? json : new TextDecoder().decode(json));
  } catch {
    return undefined;
  }
}

/** Gives the name that prices use for a tier, or "" if the text does not settle which it is. */
function tierName(spelling: string): string {
  if (!/^[\w.-]{1,64}$/.test(spelling)) return "";
  // Vertex AI writes ON_DEMAND_PRIORITY and ON_DEMAND_FLEX.
  const name = spelling.toLowerCase().replace(/^on_demand_/, "");
  if (name === "auto" || name.endsWith("unspecified")) return "";
  // This is OpenAI's other name for its priority tier.
  return name === "fast" ? "priority" : name;
}
