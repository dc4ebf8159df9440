import type { JsonObject } from "@bufbuild/protobuf";
import { onAbort } from "./abort.js";
import { checkFields } from "./check.js";
import { encodeBilling, encodeSettle, encodeUsage } from "./encode.js";
import { fromRpcError, OutageError } from "./errors.js";
import type { SettleRequest } from "./gen/weir/v1/admission_service_pb.js";
import { Growth } from "./growth.js";
import type {
  Admission,
  AdmitOptions,
  AdmitRequest,
  DelegatedRequest,
  Billing,
  RenewOptions,
  Rise,
  SettleOptions,
  Usage,
} from "./types.js";
import { isText, UsageReader } from "./usage.js";

export const defaultLeaseSeconds = 300;
const billingFields = new Set<keyof Billing>(["costUsd", "model"]);

export interface GuardOptions extends AdmitOptions, Omit<SettleOptions, keyof Billing> {}

export interface StreamOptions<Event> extends GuardOptions {
  /**
   * Gives the output tokens in one event, which may be an estimate. The guard adds them up, and
   * calls `streamed` before it passes the event on.
   */
  countOutput?: ((event: Event) => number) | undefined;
}

/** What a guard gives its callback. Its functions may be destructured. */
export interface Call {
  readonly admission: Admission;
  /** The model to call. After a fallback it is not the one asked for. */
  readonly model: string;
  /**
   * The cap to give the model for each choice: the one granted if a budget or quota has limited it,
   * or else the request's own. It is undefined if the call needs none.
   */
  readonly outputCap: number | undefined;
  /**
   * Says how many output tokens the call has produced in all. Await it before passing them on. If
   * the reservation does not cover the count, it is raised to a quarter more, or at least 256 more.
   *
   * It rejects with a `DeniedError` once a hard budget or quota has no more room. After any error,
   * stop the model call; the guard charges at least the count. With `failOpen` the stream goes on
   * if Weir is out of reach or no longer holds the reservation.
   */
  readonly streamed: (outputTokens: number) => Promise<void>;
  /** The guard's signal. Pass it on to the model call. */
  readonly signal: AbortSignal | undefined;
  /**
   * Reads usage from a reply or a stream's event, as `readUsage` does, and ignores anything else.
   * Never give it what a model wrote, which could state any usage.
   */
  readonly observe: (replyOrEvent: unknown) => void;
  /** States the usage outright. The last report wins, also over what was observed. */
  readonly report: (usage: Usage) => void;
  /** States the true cost, or the model that served the call. The last statement wins. */
  readonly bill: (billing: Billing) => void;
  /** Refunds all tokens and cost. The request still counts. */
  readonly nothingUsed: () => void;
}

/** What a guard needs of its client. */
export interface GuardHost {
  renew(reservation: string, leaseSeconds: number, signal: AbortSignal): Promise<unknown>;
  grow(reservation: string, rise: Rise, options: RenewOptions): Promise<number>;
  settle(request: SettleRequest): Promise<void>;
  onError: (error: Error) => void;
  failOpen: boolean;
}

/** Holds one admission: it renews the lease, gathers the usage, and settles exactly once. */
export class Guard {
  readonly call: Call;
  readonly #host: GuardHost;
  readonly #metadata: JsonObject | undefined;
  readonly #estimate: Usage;
  readonly #leaseSeconds: number;
  readonly #observed = new UsageReader();
  readonly #growth: Growth;
  readonly #unwatch: (() => void) | undefined;
  #reported: SettleRequest["usage"];
  #billing: Billing = {};
  #renewal: NodeJS.Timeout | undefined;
  #renewing: AbortController | undefined;
  #ended: Promise<void> | undefined;

  constructor(
    host: GuardHost,
    request: AdmitRequest | DelegatedRequest,
    admission: Admission,
    signal: AbortSignal | undefined,
    metadata: JsonObject | undefined,
  ) {
    this.#host = host;
    this.#metadata = metadata;
    this.#estimate = {
      inputTokens: request.inputTokens ?? 0,
      cachedInputTokens: request.cachedInputTokens ?? 0,
      outputTokens: admission.maxOutputTokens ?? request.maxOutputTokens ?? 0,
    };
    this.#leaseSeconds = request.leaseSeconds || defaultLeaseSeconds;
    const { outputTokens } = this.#estimate;
    const renewal = { leaseSeconds: this.#leaseSeconds, signal };
    this.#growth = new Growth(
      {
        grow: (maxOutputTokens) =>
          host.grow(admission.reservation, { maxOutputTokens, fitOutput: true }, renewal),
        passUnchecked: host.failOpen ? host.onError : undefined,
      },
      admission.reservation ? outputTokens : Infinity,
    );
    const capped = admission.outputLimited || request.maxOutputTokens;
    const report = (usage: Usage): void => {
      this.#reported = encodeUsage(usage);
    };
    this.call = {
      admission,
      model: admission.model,
      outputCap: capped
        ? Math.max(1, Math.floor(outputTokens / (request.choices || 1)))
        : undefined,
      streamed: (count) => this.#growth.reach(count),
      signal,
      observe: (event) => this.#observed.add(event),
      report,
      bill: (billing) => {
        checkFields("billing", billing, billingFields);
        this.#billing = encodeBilling(billing);
      },
      nothingUsed: () => {
        report({ inputTokens: 0, outputTokens: 0 });
        this.#billing = {};
      },
    };
    if (!admission.reservation) return;
    // At a third of the lease, one renewal can be lost without losing the slot.
    const everyMs = (this.#leaseSeconds * 1000) / 3;
    this.#renewal = setInterval(() => void this.#renew(), everyMs).unref();
    // A callback that reacts to the abort has this turn of the event loop to report its usage.
    this.#unwatch = signal && onAbort(signal, () => setImmediate(() => void this.end(false)));
  }

  /** Throws if the caller left between the admission and the model call, and then refunds it. */
  begin(): void {
    if (!this.call.signal?.aborted) return;
    this.call.nothingUsed();
    this.call.signal.throwIfAborted();
  }

  /** Reads what a callback returned or a stream gave. Text is the model's own, so it is not read. */
  observeResult(result: unknown): void {
    if (!isText(result)) this.#observed.add(result);
  }

  /** Settles, and resolves after the first attempt. It never rejects. */
  end(completed: boolean): Promise<void> {
    return (this.#ended ??= this.#settle(completed && !this.call.signal?.aborted));
  }

  #settle(completed: boolean): Promise<void> {
    const { reservation } = this.call.admission;
    if (!reservation) return Promise.resolve();
    clearInterval(this.#renewal);
    this.#renewing?.abort();
    this.#unwatch?.();
    this.#growth.end();
    const usage = this.#reported ?? encodeUsage(this.#unreported(completed));
    return this.#host.settle(encodeSettle(reservation, usage, this.#metadata, this.#billing));
  }

  #unreported(completed: boolean): Usage {
    const { streamed, stopped } = this.#growth;
    const outputTokens = streamed || (completed ? this.#estimate.outputTokens : 0);
    const usage = this.#observed.usageOr({ ...this.#estimate, outputTokens });
    // What a stream stated before it broke off may be out of date.
    if (stopped || !completed) usage.outputTokens = Math.max(usage.outputTokens, streamed);
    return usage;
  }

  async #renew(): Promise<void> {
    if (this.#renewing) return;
    const { signal } = (this.#renewing = new AbortController());
    try {
      await this.#host.renew(this.call.admission.reservation, this.#leaseSeconds, signal);
    } catch (cause) {
      if (signal.aborted) return;
      if (!(cause instanceof OutageError)) clearInterval(this.#renewal);
      this.#host.onError(fromRpcError(cause));
    } finally {
      this.#renewing = undefined;
    }
  }
}
