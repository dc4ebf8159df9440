// Tells apart the prompts of a call that had several, since each has its own price.
import { add, boundedSum, noCounts, readCounts, resolve, type Tokens } from "./counts.js";
import { maxPrompts } from "./encode.js";
import { at, itemsAt, pathOf, pathsOf, textAt } from "./paths.js";

/** From a holder to Anthropic's iterations: its own, Vercel's copy and LangChain's. */
const iterationPaths = pathsOf(
  "usage.iterations usage.raw.iterations response_metadata.usage.iterations",
);
const path = { type: pathOf("type"), steps: pathOf("steps"), usage: pathOf("usage") };
const noTokens = resolve(noCounts());
const names = Object.keys(noTokens) as (keyof Tokens)[];

/** Gives the prompts that are known after a reply or an event. Each has some input. */
export function promptsAfter(prompts: Tokens[], holder: unknown): Tokens[] {
  if (textAt(holder, path.type) === "finish-step") {
    return [...prompts, ...ofStep(holder)].slice(0, maxPrompts);
  }
  let listed = itemsAt(holder, path.steps).flatMap(ofStep);
  if (listed.length === 0) listed = ofIterations(holder);
  return listed.length > 0 ? listed.slice(0, maxPrompts) : prompts;
}

/** Raises each count to the sum of the prompts'. It keeps them if they fit, and there were several. */
export function withPrompts(stated: Tokens, prompts: Tokens[]): [Tokens, Tokens[]] {
  const [first] = prompts;
  if (!first) return [stated, []];
  const sum = (name: keyof Tokens): number => prompts.reduce((n, prompt) => n + prompt[name], 0);
  const raised = { ...stated };
  for (const name of names) raised[name] = Math.max(stated[name], sum(name));
  const tokens = boundedSum(raised, noTokens);
  const fit = names.every((name) => sum(name) <= tokens[name]);
  return [tokens, fit && first.inputTokens < tokens.inputTokens ? prompts : []];
}

/** Reads one of Vercel's steps, which may itself have had several prompts. */
function ofStep(step: unknown): Tokens[] {
  const iterations = ofIterations(step);
  return iterations.length > 0 ? iterations : ofUsage(at(step, path.usage));
}

function ofIterations(holder: unknown): Tokens[] {
  const iterations = iterationPaths.map((p) => itemsAt(holder, p)).find((list) => list.length > 0);
  // An advisor is another model, which the totals of some packages leave out.
  const own = iterations?.filter((item) => textAt(item, path.type) !== "advisor_message");
  return own?.flatMap(ofUsage) ?? [];
}

function ofUsage(usage: unknown): Tokens[] {
  const counts = noCounts();
  add(counts, readCounts(usage));
  const tokens = boundedSum(resolve(counts), noTokens);
  return tokens.inputTokens > 0 ? [tokens] : [];
}
