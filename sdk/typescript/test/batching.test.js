import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { describe, test } from "node:test";
import { setImmediate } from "node:timers/promises";
import { fromBinary } from "@bufbuild/protobuf";
import { DeniedError, OutageError } from "@weir-limits/sdk";
import { BatchAdmitRequestSchema } from "@weir-limits/sdk/gen/admission_service_pb";
import { eventually, useServer } from "./support/server.js";

const usage = { inputTokens: 1, outputTokens: 1 };
const times = (count, call) => Promise.all(Array.from({ length: count }, call));
const batches = (proxy) =>
  proxy.callsTo("BatchAdmit").map(({ body }) => fromBinary(BatchAdmitRequestSchema, body).requests);

describe("batching", () => {
  const setUp = useServer();

  test("concurrent calls merge, and each caller gets its own result", async (t) => {
    const { weir, proxy, request, assertUsed } = await setUp(t);
    const admissions = await times(2500, () => weir.admit(request));
    const sizes = batches(proxy).map((batch) => batch.length);
    assert.deepEqual([sizes.length, Math.max(...sizes)], [3, 1000]);
    assert.equal(new Set(admissions.map(({ reservation }) => reservation)).size, 2500);

    await times(2500, async (_, i) => {
      const { tokens } = await weir.settle(admissions[i], { inputTokens: i, outputTokens: 0 });
      assert.equal(tokens, i);
    });
    assert.ok(proxy.callsTo("BatchSettle").length < 10);
    await assertUsed({ rpm: 2500, concurrency: 0 });
  });

  test("calls gather while two are in flight, and one cancelled then takes nothing", async (t) => {
    const { weir, proxy, request, assertUsed } = await setUp(t);
    const release = proxy.hold();
    const calls = [];
    for (let i = 0; i < 6; i++) {
      calls.push(weir.admit(request));
      await setImmediate();
    }
    const caller = new AbortController();
    const cancelled = weir.admit(request, { signal: caller.signal });
    caller.abort(new Error("gone"));
    await assert.rejects(cancelled, /gone/);
    release();
    await Promise.all(calls);
    assert.deepEqual(
      batches(proxy)
        .map((batch) => batch.length)
        .sort(),
      [1, 1, 4],
    );
    await assertUsed({ rpm: 6 });
  });

  test("large items are spread over batches that the server accepts", async (t) => {
    const { weir, proxy, request, assertUsed } = await setUp(t);
    const metadata = { note: "é".repeat(7000) };
    const admissions = await times(200, () => weir.admit(request));
    await Promise.all(admissions.map((admission) => weir.settle(admission, usage, { metadata })));
    assert.ok(proxy.callsTo("BatchSettle").every(({ body }) => body.length <= 900 * 1024));
    await assertUsed({ tpm: 400 });
  });

  test("a bad request fails alone, and names its field", async (t) => {
    const { weir, request, assertUsed } = await setUp(t);
    const mistakes = [
      [{ endUser: "\ud800" }, "endUser"],
      [{ endUser: 7 }, "endUser"],
      [{ model: "m".repeat(2 ** 20) }, "model"],
      [{ apiKey: undefined }, "apiKey"],
      [{ inputTokens: 1.5 }, "inputTokens"],
      [{ inputTokens: "100" }, "inputTokens"],
      [{ maxOutputTokens: NaN }, "maxOutputTokens"],
      [{ maxOutputTokens: 2 ** 31 }, "maxOutputTokens"],
      [{ maxWaitSeconds: -1 }, "maxWaitSeconds"],
      [{ dryRun: "false" }, "dryRun"],
      [{ max_output_tokens: 5 }, "max_output_tokens"],
      [{ clientIp: "not an address" }, "client_ip"],
    ];
    await Promise.all(
      mistakes.flatMap(([mistake, param]) => [
        assert.rejects(weir.admit({ ...request, ...mistake }), { name: "RejectedError", param }),
        weir.admit(request),
      ]),
    );
    await assertUsed({ rpm: mistakes.length });
  });

  test("a bad settle fails alone", async (t) => {
    const { weir, request, assertUsed } = await setUp(t);
    const admission = await weir.admit(request);
    const loop = {};
    loop.self = loop;
    const deep = JSON.parse(`${'{"a":'.repeat(500)}1${"}".repeat(500)}`);
    await Promise.all([
      ...[loop, deep, [], { big: 1n }, { long: "x".repeat(2 ** 16) }].map((metadata) =>
        assert.rejects(weir.settle(admission, usage, { metadata }), { param: "metadata" }),
      ),
      assert.rejects(weir.settle(admission, { prompt_tokens: 5 }), { param: "prompt_tokens" }),
      assert.rejects(weir.settle(admission, undefined), { param: "usage" }),
      assert.rejects(weir.settle(undefined, usage), { param: "reservation" }),
      assert.rejects(weir.settle("not a reservation", usage), { name: "RejectedError" }),
      weir.settle(admission, usage),
    ]);
    await assertUsed({ tpm: 2 });
  });

  test("an admission that arrives after its caller has gone is refunded", async (t) => {
    const { weir, proxy, request, assertUsed } = await setUp(t);
    const release = proxy.hold();
    const caller = new AbortController();
    const cancelled = weir.admit(request, { signal: caller.signal });
    const neighbour = weir.admit(request);
    await eventually(() => assertUsed({ concurrency: 2 }));
    caller.abort();
    await assert.rejects(cancelled, { name: "AbortError" });
    release();
    await Promise.all([neighbour, weir.close()]);
    await assertUsed({ tpm: 150, concurrency: 1 });
  });

  test("a cancelled call does not refund a reservation that it shares by request id", async (t) => {
    const { weir, proxy, request } = await setUp(t);
    const named = { ...request, requestId: "job-1" };
    const held = await weir.admit(named);
    const release = proxy.hold();
    const caller = new AbortController();
    const repeat = weir.admit(named, { signal: caller.signal });
    await eventually(() => assert.equal(proxy.calls.length, 2));
    caller.abort();
    await assert.rejects(repeat);
    release();
    await weir.close();
    assert.equal((await weir.settle(held, usage)).duplicate, false);
  });

  test("a queued call outlasts the timeout, holds up no other, and can be cancelled", async (t) => {
    const limits = [{ type: "CONCURRENT_REQUEST", threshold: 1 }];
    const { weir, proxy, request, assertUsed } = await setUp(t, {
      policy: { limits, on_exceed: "QUEUE" },
    });
    const first = await weir.admit(request);
    const caller = new AbortController();
    const cancelled = times(3, () => weir.admit(request, { signal: caller.signal }));
    await eventually(() => assert.equal(proxy.callsTo("Admit").length, 3));
    await assert.rejects(weir.admit({ ...request, model: "other" }), DeniedError);
    await assert.rejects(weir.admit({ ...request, maxWaitSeconds: 0.05 }), DeniedError);
    caller.abort();
    await assert.rejects(cancelled, { name: "AbortError" });
    await eventually(() => assert.equal(proxy.calls.filter(({ cut }) => cut).length, 3));

    const waiter = weir.admit(request);
    await eventually(() => assert.equal(proxy.callsTo("Admit").length, 5));
    assert.ok(proxy.callsTo("Admit").at(-1).timeoutMs > 60_000);
    await weir.settle(first, usage);
    await weir.settle(await waiter, usage);
    await assertUsed({ concurrency: 0 });
  });

  test("an outage is ridden out under one request id", async (t) => {
    const { weir, proxy, request } = await setUp(t);
    proxy.mode = "bad_gateway";
    const admitting = weir.admit(request);
    await eventually(() => assert.ok(proxy.calls.length >= 3));
    proxy.mode = "up";
    const { requestId } = await admitting;
    assert.deepEqual(new Set(batches(proxy).map(([item]) => item.requestId)), new Set([requestId]));
  });

  test("a server that never answers is an outage, also for calls not yet sent", async (t) => {
    const { weir, proxy, request } = await setUp(t, { client: { timeoutMs: 100 } });
    proxy.hold();
    await times(2100, () => assert.rejects(weir.admit(request), OutageError));
  });

  test("calls that share a signal do not pile up listeners", async (t) => {
    const { weir, request } = await setUp(t);
    const { signal } = new AbortController();
    await times(50, () => weir.guard(request, () => {}, { signal }));
    assert.equal(getEventListeners(signal, "abort").length, 1);
  });
});
