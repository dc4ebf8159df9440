import assert from "node:assert/strict";
import { readdir } from "node:fs/promises";
import { describe, test } from "node:test";
import { inspect } from "node:util";
import { paginate, Weir } from "@weir-limits/sdk";
import { eventually, packageDir, useServer } from "./support/server.js";

describe("client", () => {
  const setUp = useServer();

  test("an admission holds plain numbers and dates", async (t) => {
    const { weir, request, groupId } = await setUp(t);
    const admission = await weir.admit(request);
    assert.ok(admission.expiresAt instanceof Date);
    const { tokens, ...rest } = JSON.parse(JSON.stringify(admission));
    assert.deepEqual([tokens.limit, tokens.remaining], [1e9, 1e9 - 150]);
    assert.deepEqual([rest.groupId, rest.externalEntityId], [groupId, "tenant"]);
  });

  test("a group and a user take the place of a key", async (t) => {
    const { weir, request, groupId } = await setUp(t);
    await weir.users.updateUser({ userId: "ann", disabled: true });
    const delegated = { group: "tenant", model: request.model };
    const admission = await weir.admit({ ...delegated, userId: "bob" });
    assert.equal(admission.groupId, groupId);
    await assert.rejects(weir.admit({ ...delegated, userId: "ann" }), /"ann" is disabled/);
  });

  test("waiting after a denial can be cancelled", async (t) => {
    const policy = { limits: [{ type: "REQUEST", unit: "MINUTE", threshold: 1 }] };
    const { weir, proxy, request } = await setUp(t, { policy });
    await weir.admit(request);
    const caller = new AbortController();
    const waiting = weir.admit(request, { waitMs: 120_000, signal: caller.signal });
    await eventually(() => assert.equal(proxy.calls.length, 2));
    caller.abort(new Error("gone"));
    await assert.rejects(waiting, /gone/);
    assert.equal(proxy.calls.length, 2);
  });

  test("cancelling never fails open", async (t) => {
    const { weir, proxy, request } = await setUp(t, { client: { failOpen: true } });
    proxy.mode = "down";
    const admitting = weir.admit(request, { signal: AbortSignal.timeout(50) });
    await assert.rejects(admitting, { name: "TimeoutError" });
  });

  test("failing open is reported, and its admission settles to nothing", async (t) => {
    const client = { failOpen: true, timeoutMs: 50 };
    const { weir, proxy, request, errors } = await setUp(t, { client });
    proxy.mode = "down";
    const admission = await weir.admit(request);
    assert.equal((await weir.settle(admission, { inputTokens: 1, outputTokens: 1 })).tokens, 0);
    assert.deepEqual(
      errors.map(({ error }) => error.name),
      ["OutageError"],
    );
  });

  test("a token without the admit scope is rejected, even when failing open", async (t) => {
    const { env, request, rest } = await setUp(t);
    const { token } = await rest("POST", "/v1/tokens", { name: "reader", scopes: ["read"] });
    const weir = new Weir({ url: env.WEIR_URL, token, failOpen: true });
    t.after(() => weir.close());
    await assert.rejects(weir.admit(request), {
      name: "RejectedError",
      rpcCode: "permission_denied",
    });
  });

  test("a renewal is retried after a lost reply", async (t) => {
    const { weir, proxy, request } = await setUp(t);
    const admission = await weir.admit(request);
    proxy.mode = "drop_reply";
    assert.ok(
      (await weir.renew(admission.reservation, { leaseSeconds: 900 })) > admission.expiresAt,
    );
    assert.equal(proxy.callsTo("Renew").length, 2);
  });

  test("an admission that reserved nothing is renewed without a call", async (t) => {
    const { weir, proxy, request } = await setUp(t, { client: { failOpen: true, timeoutMs: 50 } });
    proxy.mode = "down";
    const admission = await weir.admit(request);
    assert.ok(admission.failedOpen);
    const before = Date.now();
    assert.ok((await weir.renew(admission, { leaseSeconds: 900 })) >= before + 900_000);
    assert.equal(proxy.callsTo("Renew").length, 0);
  });

  test("paginate walks every page, and fetches no more than it is asked for", async (t) => {
    const { weir, proxy, groupId } = await setUp(t);
    for (const name of "abcd") await weir.keys.createKey({ groupId, name });
    const prefixes = new Set();
    for await (const key of paginate(weir.keys.listKeys, { groupId, limit: 2 })) {
      prefixes.add(key.prefix);
    }
    assert.equal(prefixes.size, 5);
    await paginate(weir.keys.listKeys, { groupId, limit: 2 }).next();
    assert.equal(proxy.callsTo("ListKeys").length, 3 + 1);
  });

  test("every generated service has a client, and no inspection shows the token", async (t) => {
    const { weir, env } = await setUp(t);
    const clients = Object.values(weir).map((client) => Object.keys(client).join());
    const files = await readdir(`${packageDir}/src/gen/weir/v1`);
    const modules = files.filter((file) => file.endsWith("_service_pb.ts"));
    assert.equal(clients.length, modules.length, "Add the new service to src/client.ts.");
    for (const file of modules) {
      const exported = await import(`@weir-limits/sdk/gen/${file.replace(".ts", "")}`);
      const service = Object.values(exported).find(({ kind }) => kind === "service");
      assert.ok(clients.includes(Object.keys(service.method).join()), service.name);
    }
    assert.ok(!inspect(weir, { depth: null, showHidden: true }).includes(env.WEIR_TOKEN));
  });

  test("a bad option is refused by name, without repeating a secret", async (t) => {
    const { env } = await setUp(t);
    for (const mistake of [
      { url: "" },
      { url: "localhost:8080" },
      { token: "" },
      { token: "top\nsecret" },
      { timeoutMs: 0 },
      { timeoutMs: Infinity },
      { failOpen: "false" },
      { fail_open: true },
    ]) {
      assert.throws(
        () => new Weir({ url: env.WEIR_URL, token: env.WEIR_TOKEN, ...mistake }),
        (error) => error.param in mistake && !error.message.includes("secret"),
      );
    }
  });
});
