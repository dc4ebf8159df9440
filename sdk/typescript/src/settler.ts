import { setMaxListeners } from "node:events";
import type { Client } from "@connectrpc/connect";
import { Batcher } from "./batcher.js";
import type { Tokens } from "./counts.js";
import { fromItemError, fromRpcError, OutageError } from "./errors.js";
import type { PromptUsage, Usage } from "./gen/weir/v1/admission_pb.js";
import type * as pb from "./gen/weir/v1/admission_service_pb.js";
import { backoffMs, sleep } from "./retry.js";
import { settleBytes } from "./size.js";
import type { UnsettledUsage } from "./types.js";
import { usageOf } from "./usage.js";

const maxPauseMs = 5000;

export interface SettlerSettings {
  timeoutMs: number;
  settleRetryMs: number;
  maxPendingSettles: number;
  onError: (error: Error, unsettled?: UnsettledUsage) => void;
}

/** Sends settles in batches, and keeps those that meet an outage until they are acknowledged. */
export class Settler {
  readonly #settings: SettlerSettings;
  readonly #batcher: Batcher<pb.SettleRequest, pb.SettleResponse>;
  readonly #firstAttempts = new Set<Promise<void>>();
  readonly #retrying = new Set<Promise<void>>();
  readonly #closing = new AbortController();

  constructor(rpc: Client<typeof pb.AdmissionService>, settings: SettlerSettings) {
    this.#settings = settings;
    setMaxListeners(0, this.#closing.signal);
    this.#batcher = new Batcher<pb.SettleRequest, pb.SettleResponse>(
      {
        bytes: settleBytes,
        send: async (requests) => {
          const { results } = await rpc.batchSettle(
            { requests },
            { timeoutMs: settings.timeoutMs },
          );
          return results.map(({ result }) =>
            result.case === "response" ? result.value : fromItemError(result.value),
          );
        },
      },
      settings.timeoutMs,
    );
  }

  /** Settles with retries until the timeout, and leaves a failure to the caller. */
  settle(request: pb.SettleRequest, signal?: AbortSignal): Promise<pb.SettleResponse> {
    return this.#batcher.submit(request, { signal });
  }

  /** Resolves after one attempt, and goes on in the background after an outage. It never rejects. */
  ensure(request: pb.SettleRequest): Promise<void> {
    const attempt = this.#batcher.submit(request, { once: true }).then(
      () => undefined,
      (error: unknown) => {
        const hasRoom = this.#retrying.size < this.#settings.maxPendingSettles;
        if (error instanceof OutageError && hasRoom) track(this.#retrying, this.#retry(request));
        else this.#giveUp(request, error);
      },
    );
    track(this.#firstAttempts, attempt);
    return attempt;
  }

  /** Gives each pending settle a last round of retries, and waits for the outcomes. */
  async close(): Promise<void> {
    this.#closing.abort();
    await Promise.all(this.#firstAttempts);
    await Promise.all(this.#retrying);
    await this.#batcher.drain();
  }

  async #retry(request: pb.SettleRequest): Promise<void> {
    const { signal } = this.#closing;
    const giveUpAt = performance.now() + this.#settings.settleRetryMs;
    for (let failures = 1; ; failures++) {
      // Closing cuts the pause short.
      await sleep(backoffMs(failures, maxPauseMs), signal).catch(() => undefined);
      const closing = signal.aborted;
      try {
        await this.#batcher.submit(request, { once: !closing });
        return;
      } catch (error) {
        if (error instanceof OutageError && !closing && performance.now() < giveUpAt) continue;
        this.#giveUp(request, error);
        return;
      }
    }
  }

  #giveUp(request: pb.SettleRequest, cause: unknown): void {
    const { reservation, usage, metadata, costUsd, model } = request;
    const prompts = usage?.prompts.map(tokensOf) ?? [];
    const uses = Object.entries(usage?.uses ?? {}).map(([fee, n]) => [fee, Number(n)] as const);
    this.#settings.onError(fromRpcError(cause), {
      reservation,
      usage: usageOf(tokensOf(usage), usage?.serviceTier ?? "", Object.fromEntries(uses), prompts),
      metadata,
      ...(costUsd && { costUsd }),
      ...(model && { model }),
    });
  }
}

function tokensOf(usage: Usage | PromptUsage | undefined): Tokens {
  return {
    inputTokens: Number(usage?.inputTokens),
    outputTokens: Number(usage?.outputTokens),
    cachedInputTokens: Number(usage?.cachedInputTokens),
    cacheWriteTokens: Number(usage?.cacheWriteTokens),
    cacheWrite1hTokens: Number(usage?.cacheWrite1hTokens),
    audioInputTokens: Number(usage?.audioInputTokens),
    audioOutputTokens: Number(usage?.audioOutputTokens),
    reasoningTokens: Number(usage?.reasoningTokens),
  };
}

function track(running: Set<Promise<void>>, task: Promise<void>): void {
  running.add(task);
  void task.then(() => running.delete(task));
}
