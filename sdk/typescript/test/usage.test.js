import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { setImmediate } from "node:timers/promises";
import { readUsage } from "@weir-limits/sdk";
import { camelKeys } from "./support/keys.js";

const { samples } = JSON.parse(readFileSync(new URL("../../usage.json", import.meta.url)));
const noCache = { cachedInputTokens: 0, cacheWriteTokens: 0 };
const bytes = (value) => new TextEncoder().encode(JSON.stringify(value));

for (const { name, reply, events = [reply], expect } of samples) {
  test(name, () => {
    const expected = expect ? { ...noCache, ...camelKeys(expect) } : undefined;
    if (expected?.prompts) expected.prompts = expected.prompts.map((p) => ({ ...noCache, ...p }));
    for (const form of [(event) => event, (event) => JSON.stringify(event), bytes]) {
      assert.deepEqual(readUsage(events.map(form)), expected);
    }
  });
}

test("what is not a count is not usage", () => {
  const usage = { prompt_tokens: -1, completion_tokens: "7", input_tokens: NaN };
  for (const reply of [null, undefined, "text", 3, { usage: 3 }, { message: "hi" }, { usage }]) {
    assert.equal(readUsage(reply), undefined);
  }
});

test("InvokeModel is read as AWS's package returns it", () => {
  const body = bytes({ usage: { input_tokens: 9, output_tokens: 4 } });
  const expected = { inputTokens: 9, outputTokens: 4, ...noCache };
  assert.deepEqual(readUsage({ $metadata: {}, body }), expected);
  assert.deepEqual(readUsage([{ chunk: { bytes: body } }]), expected);
});

test("a getter that throws or rejects hides nothing else", async () => {
  const result = {
    usage: { inputTokens: 9, outputTokens: 4 },
    get output() {
      throw new Error("No output was generated.");
    },
    get totalUsage() {
      return Promise.reject(new Error("The stream failed."));
    },
  };
  assert.deepEqual(readUsage(result), { inputTokens: 9, outputTokens: 4, ...noCache });
  // An unhandled rejection would fail the test here.
  await setImmediate();
});
