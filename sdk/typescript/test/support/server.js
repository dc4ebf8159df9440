import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdtemp, readFile, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { after, before } from "node:test";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { Weir } from "@weir-limits/sdk";
import { startProxy } from "./proxy.js";

export const run = promisify(execFile);
export const packageDir = fileURLToPath(new URL("../..", import.meta.url));
export const shared = JSON.parse(await readFile(join(packageDir, "../scenarios.json"), "utf8"));

const roomy = {
  limits: [
    { type: "TOKEN", unit: "MINUTE", threshold: 1e9 },
    { type: "REQUEST", unit: "MINUTE", threshold: 1e9 },
    { type: "CONCURRENT_REQUEST", threshold: 1e6 },
  ],
};

/** Starts a program, and gives the URL that it prints and a function that ends it. */
export async function startProgram(command, args, env) {
  const child = spawn(command, args, {
    cwd: packageDir,
    env: { ...process.env, ...env },
    stdio: ["ignore", "pipe", "pipe"],
  });
  let log = "";
  child.stderr.on("data", (chunk) => (log += chunk));
  await once(child, "spawn");
  const exited = once(child, "close");
  const stop = () => (child.kill(), exited);
  for await (const line of createInterface(child.stdout)) {
    const url = /listening on (http:\S+)/.exec(line)?.[1];
    if (url) return { url, stop };
  }
  await exited;
  throw new Error(`${command} ended without listening:\n${log}`);
}

/** Runs a real embedded server for the calling file, and gives a function that sets up a test. */
export function useServer() {
  const adminToken = randomUUID();
  let dir, binary, server;
  before(async () => {
    dir = await mkdtemp(join(tmpdir(), "weir-"));
    binary = process.env.WEIR_BIN || join(dir, "weir");
    if (!process.env.WEIR_BIN) {
      await run("go", ["build", "-o", binary, "../../server/cmd/weir"], { cwd: packageDir });
    }
    const args = ["serve", "--listen", "127.0.0.1:0", "--data", join(dir, "data")];
    server = await startProgram(binary, args, { WEIR_ADMIN_TOKEN: adminToken });
  });
  after(async () => {
    await server?.stop();
    await rm(dir, { recursive: true });
  });

  async function rest(token, method, path, body) {
    const headers = { Authorization: `Bearer ${token}` };
    const reply = await fetch(server.url + path, { method, headers, body: JSON.stringify(body) });
    const text = await reply.text();
    assert.equal(reply.status, 200, `${method} ${path}: ${text}`);
    return JSON.parse(text);
  }

  // Each test has a workspace of its own, and a client that reaches it through a fault proxy.
  return async function setUp(t, { policy = roomy, models, price, client } = {}) {
    const { token } = await rest(adminToken, "POST", "/v1/workspaces", { name: randomUUID() });
    if (price) await rest(token, "PUT", "/v1/gateway/models/acme/chat", { price });
    const group = await rest(token, "POST", "/v1/gateway/groups", {
      metadata: { external_entity_id: "tenant" },
      models: models ?? [{ slug: "acme/chat" }],
      policy,
    });
    const key = await rest(token, "POST", `/v1/gateway/groups/${group.id}/api_keys`, {});
    const proxy = await startProxy(server.url);
    const errors = [];
    const onError = (error, unsettled) => errors.push({ error, unsettled });
    const weir = new Weir({ url: proxy.url, token, timeoutMs: 30_000, onError, ...client });
    t.after(async () => {
      proxy.mode = "up";
      await weir.close();
      proxy.close();
    });

    /** Reads the counters that `expected` names. */
    async function counters(expected) {
      const { items } = await rest(token, "GET", `/v1/rate-limits/counters?group_id=${group.id}`);
      const used = (name) => items.find((item) => item.counter === name)?.used;
      return Object.fromEntries(Object.keys(expected).map((name) => [name, used(name)]));
    }
    return {
      weir,
      binary,
      proxy,
      errors,
      groupId: group.id,
      request: { apiKey: key.api_key, model: "acme/chat", inputTokens: 100, maxOutputTokens: 50 },
      env: { WEIR_URL: server.url, WEIR_TOKEN: token, CUSTOMER_KEY: key.api_key },
      rest: (...args) => rest(token, ...args),
      assertUsed: async (expected) => assert.deepEqual(await counters(expected), expected),
    };
  };
}

/** Repeats an assertion until it holds. */
export async function eventually(check) {
  const deadline = Date.now() + 30_000;
  for (;;) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
      await setTimeout(20);
    }
  }
}
