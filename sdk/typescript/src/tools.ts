import { at, countAt, itemsAt, pathOf, pathsOf, textAt } from "./paths.js";

/** Far above any real count. It keeps a wild one from costing more than Settle takes. */
const maxUses = 10_000;

/** Where in a holder a provider states how often a paid tool was used. */
const feePaths = {
  web_search: pathsOf(`
    usage.server_tool_use.web_search_requests usage.server_tool_use_details.web_search_requests
    usage.prompt_tokens_details.web_search_requests
    usage.server_side_tool_usage_details.web_search_calls usage.x_tools.web_search.count
    usage.plugins.search.count usage.connectors.web_search
    usage.grounding_tool_count.type=google_search.count tool_usage.web_search.num_requests
    response_metadata.usage.server_tool_use.web_search_requests
    usage.raw.server_tool_use.web_search_requests`),
  web_fetch: pathsOf(`
    usage.server_tool_use.web_fetch_requests usage.raw.server_tool_use.web_fetch_requests`),
  x_search: pathsOf("usage.server_side_tool_usage_details.x_search_calls"),
  file_search: pathsOf("usage.server_side_tool_usage_details.file_search_calls"),
  code_interpreter: pathsOf(`
    usage.server_side_tool_usage_details.code_interpreter_calls
    usage.x_tools.code_interpreter.count usage.connectors.code_interpreter`),
  image_generation: pathsOf("usage.connectors.image_generation"),
};

type Fee = keyof typeof feePaths;
type Tally = Partial<Record<Fee, number>>;
const fees = Object.keys(feePaths) as Fee[];

const path = {
  id: pathOf("id"),
  type: pathOf("type"),
  status: pathOf("status"),
  action: pathOf("action.type"),
  output: pathOf("output"),
  item: pathOf("item"),
  candidates: pathOf("candidates"),
  version: pathOf("model_version"),
  queries: pathOf("grounding_metadata.web_search_queries"),
  // These are the fields of Vercel's steps and their parts.
  steps: pathOf("steps"),
  content: pathOf("content"),
  modelId: pathOf("response.model_id"),
  executed: pathOf("provider_executed"),
  callId: pathOf("tool_call_id"),
  resultAction: pathOf("output.action.type"),
};
const googlePaths = pathsOf("provider_metadata.google provider_metadata.vertex");

/**
 * Counts the uses of paid tools. A stream shows an item as it ends and again in the final reply, so
 * the two are counted apart.
 */
export class ToolTally {
  readonly #stated: Tally = {};
  readonly #listed: Tally = {};
  readonly #streamed: Tally = {};
  readonly #seen = new Set<string>();
  /** The sum of the uses of Vercel's steps. */
  readonly #steps: Tally = {};

  read(holder: unknown): void {
    this.#readOwn(holder);
    if (textAt(holder, path.type) === "finish-step") {
      ToolTally.#addStep(this.#steps, holder, []);
      return;
    }
    const sum: Tally = {};
    for (const step of itemsAt(holder, path.steps)) {
      ToolTally.#addStep(sum, step, itemsAt(step, path.content));
    }
    for (const fee of fees) this.#steps[fee] = Math.max(this.#steps[fee] ?? 0, sum[fee] ?? 0);
  }

  /** Adds the uses of one of Vercel's steps, each of which is a request to the provider. */
  static #addStep(sum: Tally, step: unknown, parts: readonly unknown[]): void {
    const tally = new ToolTally();
    tally.#readOwn(step);
    for (const part of parts) tally.#readResult(part);
    for (const p of googlePaths) tally.#readQueries(at(step, p), textAt(step, path.modelId));
    const uses = tally.uses();
    for (const fee of fees) sum[fee] = (sum[fee] ?? 0) + (uses[fee] ?? 0);
  }

  #readOwn(holder: unknown): void {
    const listed = itemsAt(holder, path.output).map(feeOf);
    for (const fee of fees) {
      this.#stated[fee] = Math.max(this.#stated[fee] ?? 0, countAt(holder, feePaths[fee]));
      this.#listed[fee] = Math.max(this.#listed[fee] ?? 0, listed.filter((f) => f === fee).length);
    }
    if (textAt(holder, path.type) === "response.output_item.done") {
      const item = at(holder, path.item);
      this.#once(feeOf(item), textAt(item, path.id));
    }
    this.#readResult(holder);
    for (const candidate of itemsAt(holder, path.candidates)) {
      this.#readQueries(candidate, textAt(holder, path.version));
    }
  }

  /** Counts a search of OpenAI's, in the form that Vercel gives it. */
  #readResult(part: unknown): void {
    const isResult = at(part, path.executed) === true && textAt(part, path.type) === "tool-result";
    if (isResult && textAt(part, path.resultAction) === "search") {
      this.#once("web_search", textAt(part, path.callId));
    }
  }

  /** Counts Gemini's searches. */
  #readQueries(candidate: unknown, model: string): void {
    for (const query of itemsAt(candidate, path.queries)) {
      if (typeof query !== "string" || !query) continue;
      // These models charge for a grounded prompt, and later ones for each query.
      this.#once("web_search", model.startsWith("gemini-2") ? "prompt" : query);
    }
  }

  /** Prefers the provider's own count, which is what it bills. */
  uses(): Record<string, number> {
    const uses: Record<string, number> = {};
    for (const fee of fees) {
      const own = this.#stated[fee] || Math.max(this.#listed[fee] ?? 0, this.#streamed[fee] ?? 0);
      const used = Math.max(own, this.#steps[fee] ?? 0);
      if (used) uses[fee] = Math.min(used, maxUses);
    }
    return uses;
  }

  /** Counts a use, unless it has an id that was seen before. */
  #once(fee: Fee | undefined, id: string): void {
    const key = `${fee} ${id}`;
    if (!fee || (id && this.#seen.has(key))) return;
    this.#seen.add(key);
    this.#streamed[fee] = (this.#streamed[fee] ?? 0) + 1;
  }
}

/** Names the fee for an output item of OpenAI's responses, if it has one. */
function feeOf(item: unknown): Fee | undefined {
  // Reading a page that a search found is free.
  const reads = ["open_page", "find_in_page"].includes(textAt(item, path.action));
  if (reads || textAt(item, path.status) === "failed") return undefined;
  const type = textAt(item, path.type);
  return fees.find((fee) => type === `${fee}_call`);
}
