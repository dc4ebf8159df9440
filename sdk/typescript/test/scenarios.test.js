import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { DeniedError, OutageError, RejectedError, verifyWebhook } from "@weir-limits/sdk";
import { camelKeys } from "./support/keys.js";
import { shared, useServer } from "./support/server.js";

const ownError = new Error("The model call failed.");

function allowed(admission) {
  return { outcome: "allowed", ...admission, maxOutputTokens: admission.maxOutputTokens ?? 0 };
}

function failure(error) {
  if (error === ownError) return { outcome: "failed" };
  if (error instanceof OutageError) return { outcome: "outage" };
  if (error instanceof RejectedError) return { outcome: "rejected", ...error };
  if (!(error instanceof DeniedError)) throw error;
  return { outcome: "denied", ...error, hasRetryTime: error.retryAfterMs !== undefined };
}

function player({ weir, proxy, request: { apiKey, model }, assertUsed }) {
  const toRequest = ({ extras, ...request }) => ({
    apiKey,
    model,
    ...camelKeys(request),
    extras: extras && camelKeys(extras),
  });
  let last, guarded;
  const actions = {
    async admit(step) {
      const waitMs = (step.wait_seconds ?? 0) * 1000;
      return allowed((last = await weir.admit(toRequest(step.request), { waitMs })));
    },
    async settle(step) {
      const billing = { costUsd: step.cost_usd, model: step.model };
      return { outcome: "settled", ...(await weir.settle(last, camelKeys(step.usage), billing)) };
    },
    async renew(step) {
      const expiresAt = await weir.renew(last, { leaseSeconds: step.lease_seconds });
      assert.ok(expiresAt > last.expiresAt);
      return { outcome: "renewed" };
    },
    async grow(step) {
      return { outcome: "grown", maxOutputTokens: await weir.grow(last, camelKeys(step.request)) };
    },
    async stream(step) {
      for (let count = step.from; count <= step.to; count++) {
        const stopped = await guarded.streamed(count).catch(failure);
        if (stopped) return { ...stopped, stoppedAt: count };
      }
      return { outcome: "streamed" };
    },
    async guard(step) {
      let ran = false;
      const result = await weir
        .guard(toRequest(step.request), async (call) => {
          ran = true;
          last = call.admission;
          guarded = call;
          await play(step.inside ?? []);
          step.replies?.forEach(call.observe);
          call.bill({ costUsd: step.cost_usd, model: step.model });
          if (step.usage) call.report(camelKeys(step.usage));
          if (step.nothing_used) call.nothingUsed();
          if (step.fail) throw ownError;
          return { ...allowed(call.admission), outputCap: call.outputCap ?? 0 };
        })
        .catch(failure);
      assert.equal(ran, ["allowed", "failed"].includes(result.outcome));
      return result;
    },
    async parallel(step) {
      const requests = Array(step.times).fill(step.requests).flat();
      const admit = (request) => weir.admit(toRequest(request)).then(allowed, failure);
      const counts = { allowed: 0, denied: 0, rejected: 0, outage: 0 };
      for (const { outcome } of await Promise.all(requests.map(admit))) counts[outcome]++;
      return counts;
    },
    counters: (step) => assertUsed(step.expect),
    fault: async (step) => (proxy.mode = step.mode),
    close: () => weir.close(),
    sleep: (step) => setTimeout(step.ms),
  };

  async function play(steps) {
    for (const step of steps) {
      const result = await actions[step.do](step).catch(failure);
      if (!step.expect || step.do === "counters") continue;
      const expected = camelKeys(step.expect);
      const got = Object.fromEntries(Object.keys(expected).map((key) => [key, result[key]]));
      assert.deepEqual(got, expected, `${JSON.stringify(step)} gave ${JSON.stringify(result)}`);
    }
  }
  return play;
}

describe("scenarios", { concurrency: 4 }, () => {
  const setUp = useServer();
  for (const scenario of shared.scenarios) {
    test(scenario.name, async (t) => {
      // A call in an outage lasts for the whole timeout.
      const outage = JSON.stringify(scenario.steps).includes('"mode":"down"');
      const client = { ...(outage && { timeoutMs: 5000 }), ...camelKeys(scenario.client) };
      await player(await setUp(t, { ...scenario, client }))(scenario.steps);
    });
  }
});

describe("webhooks", () => {
  for (const { name, secret, body, signature, valid } of shared.webhooks) {
    test(name, () => {
      assert.equal(verifyWebhook(secret, body, signature), valid);
      assert.equal(verifyWebhook(secret, Buffer.from(body), signature), valid);
    });
  }

  test("a missing header is invalid, and a parsed body is a mistake", () => {
    assert.equal(verifyWebhook("secret", "{}", undefined), false);
    assert.throws(() => verifyWebhook("secret", {}, "v1=00"), { param: "body" });
  });
});
