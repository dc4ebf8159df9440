import assert from "node:assert/strict";
import { once } from "node:events";
import { describe, test } from "node:test";
import { fromBinary } from "@bufbuild/protobuf";
import { OutageError, Weir } from "@weir-limits/sdk";
import { BatchSettleRequestSchema } from "@weir-limits/sdk/gen/admission_service_pb";
import { eventually, useServer } from "./support/server.js";

const reply = { usage: { prompt_tokens: 7, completion_tokens: 2 } };

async function* anthropicEvents() {
  yield { type: "message_start", message: { usage: { input_tokens: 20, output_tokens: 1 } } };
  yield { type: "content_block_delta", delta: { text: "Hi" } };
  yield { type: "message_delta", usage: { output_tokens: 9 } };
}

describe("guard", () => {
  const setUp = useServer();

  test("it returns the callback's result, and settles its usage with the metadata", async (t) => {
    const { weir, proxy, request, assertUsed } = await setUp(t);
    const metadata = { job: "j-1", skipped: undefined };
    assert.equal(await weir.guard(request, () => reply, { metadata }), reply);
    const { requests } = fromBinary(BatchSettleRequestSchema, proxy.callsTo("BatchSettle")[0].body);
    assert.deepEqual(requests[0].metadata, { job: "j-1" });
    await assertUsed({ tpm: 9, concurrency: 0 });
  });

  test("text that a callback returns is the model's, and is not read as a reply", async (t) => {
    const { weir, request, assertUsed } = await setUp(t);
    await weir.guard({ ...request, inputTokens: 100, maxOutputTokens: 50 }, () =>
      JSON.stringify(reply),
    );
    await assertUsed({ tpm: 150 });
  });

  test("a report wins over the result's usage", async (t) => {
    const { weir, request, assertUsed } = await setUp(t);
    await weir.guard(request, ({ report }) => (report({ inputTokens: 1, outputTokens: 2 }), reply));
    await assertUsed({ tpm: 3 });
  });

  test("a bad cost, part or use throws where it is stated, and the usage still counts", async (t) => {
    const { weir, request, assertUsed } = await setUp(t);
    await weir.guard(request, ({ bill, report }) => {
      const usage = { inputTokens: 1, outputTokens: 1 };
      assert.throws(() => bill({ costUsd: 0.5 }), { param: "costUsd" });
      assert.throws(() => bill({ costUsd: "-1e-3" }), { param: "costUsd" });
      assert.throws(() => bill({ cost: "1" }), { param: "cost" });
      assert.throws(() => report({ ...usage, reasoningTokens: 2 }), {
        param: "usage.outputTokens",
      });
      assert.throws(() => report({ ...usage, uses: new Map([["a", 1]]) }), { param: "usage.uses" });
      assert.throws(() => report({ ...usage, uses: { a: -1 } }), { param: "usage.uses.a" });
      return reply;
    });
    await assertUsed({ tpm: 9, concurrency: 0 });
  });

  test("a bad report throws and still frees the slot; bad metadata admits nothing", async (t) => {
    const { weir, request, assertUsed } = await setUp(t);
    const misreport = (call) => call.report({ inputTokens: 5 });
    await assert.rejects(weir.guard(request, misreport), { param: "usage.outputTokens" });
    await assert.rejects(weir.guard(request, assert.fail, { metadata: "x" }), {
      param: "metadata",
    });
    await assertUsed({ rpm: 1, tpm: 100, concurrency: 0 });
  });

  test("a dry run runs the callback and settles nothing", async (t) => {
    const { weir, proxy, request } = await setUp(t);
    assert.equal(await weir.guard({ ...request, dryRun: true }, () => reply), reply);
    assert.deepEqual(proxy.callsTo("BatchSettle"), []);
  });

  test("cancelling frees the slot even while the callback runs on", async (t) => {
    const { weir, request, assertUsed } = await setUp(t);
    const caller = new AbortController();
    const runOn = async () => {
      caller.abort();
      await eventually(() => assertUsed({ tpm: 100, concurrency: 0 }));
      return "done";
    };
    assert.equal(await weir.guard(request, runOn, { signal: caller.signal }), "done");
  });

  test("a callback can report its usage as it is cancelled", async (t) => {
    const { weir, request, assertUsed } = await setUp(t);
    const caller = new AbortController();
    const cutShort = async ({ signal, report }) => {
      setImmediate(() => caller.abort());
      await once(signal, "abort");
      report({ inputTokens: 100, outputTokens: 4 });
      throw signal.reason;
    };
    const guarded = weir.guard(request, cutShort, { signal: caller.signal });
    await assert.rejects(guarded, { name: "AbortError" });
    await assertUsed({ tpm: 104, concurrency: 0 });
  });

  test("a stream holds its slot to the end, and is charged what it reported", async (t) => {
    const { weir, request, assertUsed } = await setUp(t);
    const types = [];
    for await (const event of weir.guardStream(request, anthropicEvents)) {
      types.push(event.type);
      await assertUsed({ concurrency: 1 });
    }
    assert.deepEqual(types, ["message_start", "content_block_delta", "message_delta"]);
    await assertUsed({ tpm: 29, concurrency: 0 });
  });

  test("a stream that is left early is closed, and charged what it reported so far", async (t) => {
    const { weir, request, assertUsed } = await setUp(t);
    const source = anthropicEvents();
    for await (const event of weir.guardStream(request, () => source)) {
      if (event.delta) break;
    }
    assert.equal((await source.next()).done, true);
    await assertUsed({ tpm: 21, concurrency: 0 });
  });

  test("a stream that breaks with no usage is charged the input estimate", async (t) => {
    const { weir, request, assertUsed } = await setUp(t);
    const stream = weir.guardStream(request, async function* () {
      yield "Hi";
      throw new Error("cut");
    });
    await stream.next();
    await assert.rejects(stream.next(), /cut/);
    await assertUsed({ tpm: 100, concurrency: 0 });
  });

  test("a counted stream is closed at its quota, after few renewals", async (t) => {
    const limits = [{ type: "TOKEN", unit: "MONTH", threshold: 2100 }];
    const { weir, proxy, request, assertUsed } = await setUp(t, { policy: { limits } });
    const source = (async function* () {
      for (let i = 0; i < 16_000; i++) yield "ab";
    })();
    let text = "";
    const counting = { countOutput: (part) => part.length / 4 };
    const reading = async () => {
      for await (const part of weir.guardStream(request, () => source, counting)) text += part;
    };
    await assert.rejects(reading, { name: "DeniedError", code: "tpmo_limit" });
    assert.equal(text.length, 4 * 2000);
    assert.equal((await source.next()).done, true);
    assert.ok(proxy.callsTo("Renew").length <= 10);
    await assertUsed({ tpmo: 2101 });
  });

  test("misspelt extras and rises are refused by name", async (t) => {
    const { weir, request } = await setUp(t);
    const admit = (extras) => weir.admit({ ...request, extras });
    await assert.rejects(admit({ cache_write: true }), { param: "cache_write" });
    await assert.rejects(admit({ uses: { search: -1 } }), { param: "extras.uses.search" });
    await assert.rejects(weir.grow(await admit({}), { output: 5 }), { param: "output" });
  });

  /** Guards a call during which Weir goes down. */
  function guardIntoOutage({ weir, proxy, request }) {
    return weir.guard(request, () => ((proxy.mode = "down"), reply));
  }

  test("a settle is retried in the background until Weir is back", async (t) => {
    const world = await setUp(t);
    assert.equal(await guardIntoOutage(world), reply);
    world.proxy.mode = "up";
    await eventually(() => world.assertUsed({ tpm: 9, concurrency: 0 }));
    assert.deepEqual(world.errors, []);
  });

  for (const [when, client] of [
    ["its time is up", { settleRetryMs: 50 }],
    ["too many are pending", { maxPendingSettles: 0 }],
  ]) {
    test(`a settle is handed to onError when ${when}, and can be sent again`, async (t) => {
      const world = await setUp(t, { client });
      await guardIntoOutage(world);
      await eventually(() => assert.equal(world.errors.length, 1));
      const [{ error, unsettled }] = world.errors;
      assert.ok(error instanceof OutageError);
      world.proxy.mode = "up";
      assert.equal((await world.weir.settle(unsettled.reservation, unsettled.usage)).tokens, 9);
    });
  }

  test("closing during an outage ends, and reports what it could not flush", async (t) => {
    const world = await setUp(t, { client: { timeoutMs: 3000 } });
    await guardIntoOutage(world);
    await world.weir.close();
    assert.deepEqual(
      world.errors.map(({ unsettled }) => unsettled.usage.inputTokens),
      [7],
    );
  });

  test("a listener that throws does not take the place of the result", async (t) => {
    const warn = t.mock.method(console, "warn", () => {});
    const onError = () => assert.fail("The listener is broken.");
    const world = await setUp(t, { client: { maxPendingSettles: 0, onError } });
    assert.equal(await guardIntoOutage(world), reply);
    await eventually(() => assert.match(warn.mock.calls[0].arguments[0], /gave up settling/));
  });

  test("a closed client admits nothing, though a running guard still settles", async (t) => {
    const { env, request, assertUsed } = await setUp(t);
    const weir = new Weir({ url: env.WEIR_URL, token: env.WEIR_TOKEN, failOpen: true });
    await weir.guard(request, () => weir.close().then(() => reply));
    await assert.rejects(weir.admit(request), { code: "client_closed" });
    await assertUsed({ rpm: 1, tpm: 9, concurrency: 0 });
  });
});
