import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { startModel } from "./support/model.js";
import { packageDir, run, startProgram, useServer } from "./support/server.js";

/** Runs Node to its end, so a client that keeps the process alive fails the test. */
async function node(args, env) {
  const options = { cwd: packageDir, env: { ...process.env, ...env }, timeout: 120_000 };
  return (await run(process.execPath, args, options)).stdout;
}

describe("examples", () => {
  const setUp = useServer();

  test("the Express route charges a call, and relays denials", async (t) => {
    const limits = [
      { type: "REQUEST", unit: "MINUTE", threshold: 1 },
      { type: "TOKEN", unit: "MINUTE", threshold: 1000 },
    ];
    const { env, assertUsed } = await setUp(t, { policy: { limits } });
    const settings = { ...env, ...(await startModel(t)), PORT: "0" };
    const app = await startProgram(process.execPath, ["examples/express.js"], settings);
    t.after(app.stop);
    const chat = (key, body = { prompt: "Say hello." }) =>
      fetch(`${app.url}/chat`, {
        method: "POST",
        headers: { Authorization: `Bearer ${key}`, "Content-Type": "application/json" },
        body: JSON.stringify(body),
      });

    assert.deepEqual(await (await chat(env.CUSTOMER_KEY)).json(), { text: "Hello." });
    await assertUsed({ tpm: 15 });
    const limited = await chat(env.CUSTOMER_KEY);
    assert.equal(limited.status, 429);
    assert.ok(Number(limited.headers.get("Retry-After")) > 0);
    assert.match(limited.headers.get("Content-Type"), /json/);
    assert.equal((await limited.json()).error.code, "rpm_limit");
    assert.equal((await chat("unknown.key")).status, 401);
    assert.equal((await chat("")).status, 401);
    assert.equal((await chat(env.CUSTOMER_KEY, {})).status, 400);
  });

  test("the benchmark counts what the server counts", async (t) => {
    const { env, assertUsed } = await setUp(t);
    const args = ["bench/decisions.js", "--max", "600", "--seconds", "60", "--settle"];
    const { allowed, denied } = JSON.parse(await node(args, env));
    assert.deepEqual({ allowed, denied }, { allowed: 600, denied: 0 });
    await assertUsed({ rpm: 600, concurrency: 0 });
  });
});
