import type { DescService } from "@bufbuild/protobuf";
import { timestampDate } from "@bufbuild/protobuf/wkt";
import { type Client, createClient } from "@connectrpc/connect";
import { Admitter } from "./admitter.js";
import { checkFields, count, duration, flag, text } from "./check.js";
import { connect, type Connection } from "./connection.js";
import { encodeBilling, encodeMetadata, encodeRenew, encodeSettle, encodeUsage } from "./encode.js";
import { DeniedError, fromItemError, invalid } from "./errors.js";
import { AdmissionService, type RenewResponse } from "./gen/weir/v1/admission_service_pb.js";
import { AnalyticsService } from "./gen/weir/v1/analytics_service_pb.js";
import { AuditService } from "./gen/weir/v1/audit_service_pb.js";
import { BillingService } from "./gen/weir/v1/billing_service_pb.js";
import { ConfigService } from "./gen/weir/v1/config_service_pb.js";
import { CounterService } from "./gen/weir/v1/counter_service_pb.js";
import { EndUserService } from "./gen/weir/v1/end_user_service_pb.js";
import { GrantService } from "./gen/weir/v1/grant_service_pb.js";
import { GroupService } from "./gen/weir/v1/group_service_pb.js";
import { IdentityProviderService } from "./gen/weir/v1/identity_provider_service_pb.js";
import { KeyService } from "./gen/weir/v1/key_service_pb.js";
import { ModelService } from "./gen/weir/v1/model_service_pb.js";
import { PriceService } from "./gen/weir/v1/price_service_pb.js";
import { UserService } from "./gen/weir/v1/user_service_pb.js";
import { WebhookService } from "./gen/weir/v1/webhook_service_pb.js";
import { WorkspaceService } from "./gen/weir/v1/workspace_service_pb.js";
import {
  type Call,
  defaultLeaseSeconds,
  Guard,
  type GuardHost,
  type GuardOptions,
  type StreamOptions,
} from "./guard.js";
import { retry } from "./retry.js";
import { Settler } from "./settler.js";
import type {
  Admission,
  AdmitOptions,
  AdmitRequest,
  DelegatedRequest,
  RenewOptions,
  Rise,
  Settlement,
  SettleOptions,
  UnsettledUsage,
  Usage,
} from "./types.js";

export interface WeirOptions {
  /** The server's base URL. The default is `WEIR_URL`. */
  url?: string | undefined;
  /** A workspace token, never a customer's key. The default is `WEIR_TOKEN`. */
  token?: string | undefined;
  /** Admit requests unchecked during an outage, marked `failedOpen`. The default is to throw. */
  failOpen?: boolean | undefined;
  /** How long a call may take with its retries, time in a queue aside. The default is 5,000. */
  timeoutMs?: number | undefined;
  /** How long a guard's settle is retried in the background. The default is five minutes. */
  settleRetryMs?: number | undefined;
  /** How many settles may be retrying in the background. The default is 10,000. */
  maxPendingSettles?: number | undefined;
  /**
   * Hears of failures that no caller sees: a settle given up, which comes with its usage; a lease
   * not renewed; an outage passed by failing open. The default is a warning on the console.
   */
  onError?: ((error: Error, unsettled?: UnsettledUsage) => unknown) | undefined;
}

const optionFields = new Set<keyof WeirOptions>([
  "url",
  "token",
  "failOpen",
  "timeoutMs",
  "settleRetryMs",
  "maxPendingSettles",
  "onError",
]);

/** A client of one Weir workspace. Share one across a process, so that its calls are batched. */
export class Weir {
  readonly admission: Client<typeof AdmissionService>;
  readonly analytics: Client<typeof AnalyticsService>;
  readonly audit: Client<typeof AuditService>;
  readonly billing: Client<typeof BillingService>;
  readonly config: Client<typeof ConfigService>;
  readonly counters: Client<typeof CounterService>;
  readonly endUsers: Client<typeof EndUserService>;
  readonly grants: Client<typeof GrantService>;
  readonly groups: Client<typeof GroupService>;
  readonly identityProviders: Client<typeof IdentityProviderService>;
  readonly keys: Client<typeof KeyService>;
  readonly models: Client<typeof ModelService>;
  readonly prices: Client<typeof PriceService>;
  readonly users: Client<typeof UserService>;
  readonly webhooks: Client<typeof WebhookService>;
  readonly workspaces: Client<typeof WorkspaceService>;

  readonly #connection: Connection;
  readonly #timeoutMs: number;
  readonly #admitter: Admitter;
  readonly #settler: Settler;
  readonly #host: GuardHost;

  constructor(options: WeirOptions = {}) {
    checkFields("options", options, optionFields);
    const settings = {
      failOpen: flag("failOpen", options.failOpen ?? false),
      timeoutMs: Math.ceil(duration("timeoutMs", options.timeoutMs ?? 5000)),
      settleRetryMs: duration("settleRetryMs", options.settleRetryMs ?? 300_000),
      maxPendingSettles: Number(count("maxPendingSettles", options.maxPendingSettles ?? 10_000)),
      onError: contain(options.onError ?? warn),
    };
    if (settings.timeoutMs === 0) throw invalid("timeoutMs", "must be above 0");
    this.#timeoutMs = settings.timeoutMs;
    const { url = process.env.WEIR_URL, token = process.env.WEIR_TOKEN } = options;
    this.#connection = connect(url, token);

    this.admission = this.service(AdmissionService);
    this.analytics = this.service(AnalyticsService);
    this.audit = this.service(AuditService);
    this.billing = this.service(BillingService);
    this.config = this.service(ConfigService);
    this.counters = this.service(CounterService);
    this.endUsers = this.service(EndUserService);
    this.grants = this.service(GrantService);
    this.groups = this.service(GroupService);
    this.identityProviders = this.service(IdentityProviderService);
    this.keys = this.service(KeyService);
    this.models = this.service(ModelService);
    this.prices = this.service(PriceService);
    this.users = this.service(UserService);
    this.webhooks = this.service(WebhookService);
    this.workspaces = this.service(WorkspaceService);

    this.#settler = new Settler(this.admission, settings);
    this.#admitter = new Admitter(this.admission, this.#settler, settings);
    this.#host = {
      renew: (reservation, leaseSeconds, signal) =>
        this.renew(reservation, { leaseSeconds, signal }),
      grow: (reservation, rise, options) => this.grow(reservation, rise, options),
      failOpen: settings.failOpen,
      settle: (request) => this.#settler.ensure(request),
      onError: settings.onError,
    };
  }

  /** Gives the generated client of any service, on this client's connection and token. */
  service<Service extends DescService>(service: Service): Client<Service> {
    return createClient(service, this.#connection.transport);
  }

  /**
   * Admits the request, runs the callback while renewing the lease, and always settles. Usage is
   * read from the callback's result, or given through its `Call`. With none, a callback that
   * returns is charged the whole estimate, and one that throws or is cancelled the input estimate.
   * A count given to `streamed` takes the place of the output estimate.
   * A failure to settle never takes the place of the callback's result or exception.
   */
  async guard<T>(
    request: AdmitRequest | DelegatedRequest,
    run: (call: Call) => T | PromiseLike<T>,
    options: GuardOptions = {},
  ): Promise<T> {
    const guard = await this.#open(request, options);
    let completed = false;
    try {
      guard.begin();
      const result = await run(guard.call);
      guard.observeResult(result);
      completed = true;
      return result;
    } finally {
      await guard.end(completed);
    }
  }

  /**
   * Guards a stream. It admits when iteration begins, passes each event on while reading its usage,
   * and settles when the loop ends. Leaving the loop early counts as a cancellation.
   */
  async *guardStream<Event>(
    request: AdmitRequest | DelegatedRequest,
    open: (call: Call) => AsyncIterable<Event> | PromiseLike<AsyncIterable<Event>>,
    options: StreamOptions<Event> = {},
  ): AsyncGenerator<Event, void, undefined> {
    const guard = await this.#open(request, options);
    let completed = false;
    try {
      guard.begin();
      let output = 0;
      for await (const event of await open(guard.call)) {
        guard.observeResult(event);
        if (options.countOutput) {
          output += options.countOutput(event);
          await guard.call.streamed(Math.ceil(output));
        }
        yield event;
      }
      completed = true;
    } finally {
      await guard.end(completed);
    }
  }

  /**
   * Reserves the estimate, which the caller must then settle. It rejects with a `DeniedError`, an
   * `OutageError`, a `RejectedError` or the signal's reason.
   */
  admit(request: AdmitRequest | DelegatedRequest, options: AdmitOptions = {}): Promise<Admission> {
    return this.#admitter.admit(request, options);
  }

  /**
   * Replaces the estimate with what was used. The first settle wins, so it is safe to repeat after
   * an `OutageError`. An admission that reserved nothing is charged nothing, with no call.
   */
  async settle(
    admission: Admission | string,
    usage: Usage,
    { signal, metadata, ...billing }: SettleOptions = {},
  ): Promise<Settlement> {
    const request = encodeSettle(
      reservationOf(admission),
      encodeUsage(usage),
      encodeMetadata(metadata),
      encodeBilling(billing),
    );
    if (typeof admission !== "string" && !request.reservation) {
      return { tokens: 0, costUsd: "0", duplicate: false };
    }
    const { tokens, costUsd, duplicate } = await this.#settler.settle(request, signal);
    return { tokens: Number(tokens), costUsd, duplicate };
  }

  /**
   * Extends an open reservation's lease, and gives its new end. For an admission that reserved
   * nothing, such as one that failed open, it makes no call and gives the end that was asked for.
   */
  async renew(admission: Admission | string, options: RenewOptions = {}): Promise<Date> {
    if (typeof admission !== "string" && !reservationOf(admission)) {
      const seconds = Number(count("leaseSeconds", options.leaseSeconds || defaultLeaseSeconds));
      return new Date(Date.now() + seconds * 1000);
    }
    const { expiresAt } = await this.#renew(admission, {}, options);
    if (!expiresAt) throw fromItemError(undefined);
    return timestampDate(expiresAt);
  }

  /**
   * Renews the lease, raises the estimates, and gives the output estimate that is now held. It
   * rejects with a `DeniedError` if a hard budget or quota has no room for the rise.
   */
  async grow(
    admission: Admission | string,
    rise: Rise,
    options: RenewOptions = {},
  ): Promise<number> {
    if (typeof admission !== "string" && !reservationOf(admission))
      return rise.maxOutputTokens ?? 0;
    const { denial, maxOutputTokens } = await this.#renew(admission, rise, options);
    if (denial) throw new DeniedError(denial);
    return Number(maxOutputTokens);
  }

  /**
   * Refuses new admissions, flushes the settles that are still pending, and closes the connections.
   * What cannot be flushed goes to `onError`. A guard that is still running settles when it ends.
   */
  async close(): Promise<void> {
    await this.#admitter.close();
    await this.#settler.close();
    this.#connection.close();
  }

  #renew(
    admission: Admission | string,
    rise: Rise,
    { signal, leaseSeconds = 0 }: RenewOptions,
  ): Promise<RenewResponse> {
    const request = encodeRenew(reservationOf(admission), leaseSeconds, rise);
    const attempt = (timeoutMs: number): Promise<RenewResponse> =>
      this.admission.renew(request, { signal, timeoutMs });
    return retry(attempt, this.#timeoutMs, signal);
  }

  async #open(request: AdmitRequest | DelegatedRequest, options: GuardOptions): Promise<Guard> {
    const metadata = encodeMetadata(options.metadata);
    // A copy keeps the estimate as admitted, should the caller reuse its object meanwhile.
    const asked = { ...request };
    const admission = await this.#admitter.admit(asked, options);
    return new Guard(this.#host, asked, admission, options.signal, metadata);
  }
}

function reservationOf(admission: Admission | string | undefined): string {
  return text("reservation", typeof admission === "string" ? admission : admission?.reservation);
}

function warn(error: Error, unsettled?: UnsettledUsage): void {
  const loss = unsettled ? `gave up settling ${JSON.stringify(unsettled.usage)}: ` : "";
  console.warn(`weir: ${loss}${error.message}`);
}

/** Keeps a listener that throws or rejects from breaking the call that it hears of. */
function contain(listener: NonNullable<WeirOptions["onError"]>): typeof warn {
  return (error, unsettled) => {
    new Promise((resolve) => resolve(listener(error, unsettled))).catch(() =>
      warn(error, unsettled),
    );
  };
}
