// Measures decisions a second through the SDK against a server on this machine, and prints JSON.
// It reads WEIR_URL, WEIR_TOKEN and CUSTOMER_KEY, and stops at --seconds or --max decisions,
// whichever comes first. With --settle, each decision is a whole cycle. Any failure but a denial by
// a limit ends the run, so that a fast wrong answer is never counted.
import { parseArgs } from "node:util";
import { DeniedError, Weir } from "@weir-limits/sdk";

const { values: flags } = parseArgs({
  options: {
    model: { type: "string", default: "acme/chat" },
    callers: { type: "string", default: "256" },
    seconds: { type: "string", default: "10" },
    max: { type: "string", default: "1000000" },
    "end-users": { type: "string", default: "10000" },
    settle: { type: "boolean", default: false },
  },
});

function bounded(name, most) {
  const value = Number(flags[name]);
  if (Number.isInteger(value) && value >= 1 && value <= most) return value;
  throw new Error(`--${name} must be an integer from 1 to ${most}.`);
}

const callers = bounded("callers", 4096);
const seconds = bounded("seconds", 60);
const max = bounded("max", 5_000_000);
const endUsers = bounded("end-users", 1_000_000);
const weir = new Weir({ timeoutMs: 30_000 });
if (!/^(127(\.\d+){3}|\[::1\]|localhost)$/.test(new URL(process.env.WEIR_URL).hostname)) {
  throw new Error("WEIR_URL must name a loopback address.");
}
const apiKey = process.env.CUSTOMER_KEY;
if (!apiKey) throw new Error("CUSTOMER_KEY must hold a customer's key.");

const latencies = new Float64Array(max);
let started = 0;
let denied = 0;

async function caller(endsAt) {
  while (started < max && performance.now() < endsAt) {
    const n = started++;
    const sentAt = performance.now();
    try {
      const admission = await weir.admit({
        apiKey,
        model: flags.model,
        inputTokens: 100,
        maxOutputTokens: 50,
        endUser: `user-${n % endUsers}`,
      });
      if (flags.settle) await weir.settle(admission, { inputTokens: 90, outputTokens: 30 });
    } catch (error) {
      if (!(error instanceof DeniedError && error.status === 429)) throw error;
      denied++;
    }
    latencies[n] = performance.now() - sentAt;
  }
}

const cpuBefore = process.cpuUsage();
const beganAt = performance.now();
await Promise.all(Array.from({ length: callers }, () => caller(beganAt + seconds * 1000)));
const elapsedMs = performance.now() - beganAt;
const cpu = process.cpuUsage(cpuBefore);
await weir.close();

const sorted = latencies.subarray(0, started).sort();
const percentile = (share) => Number(sorted[Math.floor(started * share)].toFixed(2));
console.log(
  JSON.stringify({
    callers,
    settle: flags.settle,
    allowed: started - denied,
    denied,
    per_second: Math.round((started * 1000) / elapsedMs),
    p50_ms: percentile(0.5),
    p99_ms: percentile(0.99),
    client_cpu_us_each: Math.round((cpu.user + cpu.system) / started),
  }),
);
