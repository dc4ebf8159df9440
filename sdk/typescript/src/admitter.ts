import { timestampDate } from "@bufbuild/protobuf/wkt";
import { create } from "@bufbuild/protobuf";
import { type Client, Code } from "@connectrpc/connect";
import { Batcher } from "./batcher.js";
import { duration } from "./check.js";
import { encodeAdmit, encodeSettle, encodeUsage } from "./encode.js";
import { DeniedError, fromItemError, OutageError, RejectedError } from "./errors.js";
import type { Headroom as HeadroomMessage } from "./gen/weir/v1/admission_pb.js";
import * as pb from "./gen/weir/v1/admission_service_pb.js";
import { retry, sleep } from "./retry.js";
import type { Settler } from "./settler.js";
import { admitBytes } from "./size.js";
import type { Admission, AdmitOptions, AdmitRequest, DelegatedRequest, Headroom } from "./types.js";

/** The longest that the server holds a call in a queue. */
const maxHoldSeconds = 60;
const mustWait = Symbol("must wait");
type Decision = pb.AdmitResponse | typeof mustWait;

export interface AdmitterSettings {
  timeoutMs: number;
  failOpen: boolean;
  onError: (error: Error) => void;
}

/** Gets decisions: in batches, alone for a call that must queue, and again after a denial. */
export class Admitter {
  readonly #rpc: Client<typeof pb.AdmissionService>;
  readonly #settler: Settler;
  readonly #settings: AdmitterSettings;
  readonly #batcher: Batcher<pb.AdmitRequest, Decision>;
  #closed = false;

  constructor(
    rpc: Client<typeof pb.AdmissionService>,
    settler: Settler,
    settings: AdmitterSettings,
  ) {
    this.#rpc = rpc;
    this.#settler = settler;
    this.#settings = settings;
    this.#batcher = new Batcher<pb.AdmitRequest, Decision>(
      {
        bytes: admitBytes,
        send: async (requests) => {
          const { results } = await rpc.batchAdmit({ requests }, { timeoutMs: settings.timeoutMs });
          return results.map(({ result }) => {
            if (result.case === "response") return result.value;
            return result.case === "mustWait" ? mustWait : fromItemError(result.value);
          });
        },
      },
      settings.timeoutMs,
    );
  }

  async admit(
    request: AdmitRequest | DelegatedRequest,
    { signal, waitMs = 0 }: AdmitOptions,
  ): Promise<Admission> {
    const message = encodeAdmit(request);
    const waitEnds = performance.now() + duration("waitMs", waitMs);
    // Under an id of the caller's own, another call may hold the same reservation, and a refund
    // would win over its real usage. Such a reservation is left to its lease.
    const submission = { signal, onOrphan: request.requestId ? undefined : this.#release };
    for (;;) {
      let response: Decision;
      try {
        this.#checkOpen();
        response = await this.#batcher.submit(message, submission);
        if (response === mustWait) response = await this.#queue(message, signal);
      } catch (error) {
        if (!(error instanceof OutageError && this.#settings.failOpen)) throw error;
        this.#settings.onError(error);
        return toAdmission(message, create(pb.AdmitResponseSchema, { model: message.model }));
      }
      if (response.allowed) return toAdmission(message, response);
      if (!response.denial) throw fromItemError(undefined);

      const denied = new DeniedError(response.denial);
      const leftMs = waitEnds - performance.now();
      if (denied.retryAfterMs === undefined || denied.retryAfterMs > leftMs) throw denied;
      const jitterMs = Math.random() * (25 + denied.retryAfterMs / 10);
      await sleep(Math.min(denied.retryAfterMs + jitterMs, leftMs), signal);
    }
  }

  /** Refuses new calls, and waits for the replies that may still need releasing. */
  close(): Promise<void> {
    this.#closed = true;
    return this.#batcher.drain();
  }

  #checkOpen(): void {
    if (!this.#closed) return;
    const detail = { code: "client_closed", message: "The Weir client is closed." };
    throw new RejectedError(Code.FailedPrecondition, detail);
  }

  /** Sends a request by itself, so that the server can hold it without holding up others. */
  #queue(message: pb.AdmitRequest, signal: AbortSignal | undefined): Promise<pb.AdmitResponse> {
    const holdSeconds = Math.min(message.maxWaitSeconds ?? maxHoldSeconds, maxHoldSeconds);
    const attempt = (timeoutMs: number, holdMs: number): Promise<pb.AdmitResponse> => {
      this.#checkOpen();
      return this.#rpc.admit({ ...message, maxWaitSeconds: holdMs / 1000 }, { signal, timeoutMs });
    };
    return retry(attempt, this.#settings.timeoutMs, signal, holdSeconds * 1000);
  }

  readonly #release = (decision: Decision): void => {
    if (decision === mustWait || !decision.reservation) return;
    const nothing = encodeUsage({ inputTokens: 0, outputTokens: 0 });
    void this.#settler.ensure(encodeSettle(decision.reservation, nothing));
  };
}

/** Only failing open makes an admission of a response that does not allow. */
function toAdmission(request: pb.AdmitRequest, response: pb.AdmitResponse): Admission {
  const granted = response.maxOutputTokens;
  return {
    reservation: response.reservation,
    model: response.model,
    requestId: request.requestId,
    groupId: response.groupId,
    externalEntityId: response.externalEntityId,
    expiresAt: response.expiresAt && timestampDate(response.expiresAt),
    maxOutputTokens: granted === undefined ? undefined : Number(granted),
    outputLimited: response.outputLimited,
    warnings: response.warnings,
    requests: response.requests && toHeadroom(response.requests),
    tokens: response.tokens && toHeadroom(response.tokens),
    waitedMs: Number(response.waitedMs),
    degraded: response.degraded,
    failedOpen: !response.allowed,
  };
}

function toHeadroom({ limit, remaining, resetSeconds }: HeadroomMessage): Headroom {
  return { limit: Number(limit), remaining: Number(remaining), resetSeconds: Number(resetSeconds) };
}
