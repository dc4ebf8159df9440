import { setTimeout } from "node:timers/promises";
import { fromRpcError, OutageError } from "./errors.js";

/** Gives the pause after the given number of failures: doubling from 50 ms, with jitter. */
export function backoffMs(failures: number, capMs = 500): number {
  return Math.min(25 * 2 ** failures, capMs) * (0.5 + Math.random() / 2);
}

/** Sleeps, or rejects with the signal's own reason. */
export async function sleep(ms: number, signal: AbortSignal | undefined): Promise<void> {
  try {
    await setTimeout(ms, undefined, { signal });
  } catch (error) {
    signal?.throwIfAborted();
    throw error;
  }
}

/**
 * Repeats a unary RPC through an outage, for `timeoutMs` in all. The server may hold the call for
 * `holdMs` on top of that; each attempt is told its timeout and how much of the hold is left.
 */
export async function retry<T>(
  attempt: (timeoutMs: number, holdMs: number) => Promise<T>,
  timeoutMs: number,
  signal: AbortSignal | undefined,
  holdMs = 0,
): Promise<T> {
  const holdEnds = performance.now() + holdMs;
  const deadline = holdEnds + timeoutMs;
  let giveUpAt = deadline;
  for (let failures = 1; ; failures++) {
    signal?.throwIfAborted();
    const now = performance.now();
    try {
      return await attempt(Math.max(1, Math.ceil(deadline - now)), Math.max(0, holdEnds - now));
    } catch (cause) {
      signal?.throwIfAborted();
      const error = fromRpcError(cause);
      const pause = backoffMs(failures);
      // A server that is down holds nothing, so the hold does not lengthen an outage.
      giveUpAt = Math.min(giveUpAt, performance.now() + timeoutMs);
      if (!(error instanceof OutageError) || performance.now() + pause >= giveUpAt) throw error;
      await sleep(pause, signal);
    }
  }
}
