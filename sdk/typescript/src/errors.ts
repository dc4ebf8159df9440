import { Code, ConnectError } from "@connectrpc/connect";
import { codeToString } from "@connectrpc/connect/protocol-connect";
import type { Denial } from "./gen/weir/v1/admission_pb.js";
import type { ItemError } from "./gen/weir/v1/admission_service_pb.js";
import { type ErrorDetail, ErrorDetailSchema } from "./gen/weir/v1/error_pb.js";

/** The base of the three ways in which a call fails. */
export abstract class WeirError extends Error {}

/** Weir decided that the request may not run. Relay `status`, `headers` and `body` to its sender. */
export class DeniedError extends WeirError {
  override readonly name = "DeniedError";
  /** 429 for a limit, 401 for a bad customer key, 403 for a model, 400 for a missing end user. */
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  /** The response's body, as JSON text. */
  readonly body: string;
  /** The family, such as `rate_limit_error` or `insufficient_quota`. */
  readonly type: string;
  /** The cause, such as `tpm_limit`, `request_too_large` or `invalid_api_key`. */
  readonly code: string;
  /** When a retry of the same size will fit. It is undefined if none ever will. */
  readonly retryAfterMs: number | undefined;
  /** Such as `group`, `key` or `end_user`. This and the fields below are set only on a 429. */
  readonly layer: string;
  readonly scopeId: string;
  /** Such as `rpm`, `tpd`, `concurrency` or `budget`. */
  readonly counter: string;
  /** 0 for a budget, which has `limitUsd`. */
  readonly limit: number;
  /** 0 for a budget, which has `remainingUsd`. */
  readonly remaining: number;
  readonly limitUsd: string;
  readonly remainingUsd: string;
  /** The budget or quota would have room but for calls that are still running. */
  readonly heldByReservations: boolean;

  constructor(denial: Denial) {
    super(denial.message);
    this.status = denial.status;
    this.headers = denial.headers;
    this.body = denial.body;
    this.type = denial.type;
    this.code = denial.code;
    this.retryAfterMs = denial.retryAfterMs === undefined ? undefined : Number(denial.retryAfterMs);
    this.layer = denial.layer;
    this.scopeId = denial.scopeId;
    this.counter = denial.counter;
    this.limit = Number(denial.limit);
    this.remaining = Number(denial.remaining);
    this.limitUsd = denial.limitUsd;
    this.remainingUsd = denial.remainingUsd;
    this.heldByReservations = denial.heldByReservations;
  }
}

/** Weir gave no answer in time, retries included. */
export class OutageError extends WeirError {
  override readonly name = "OutageError";
}

/** The call itself is wrong, as with a bad workspace token or argument. A retry will not help. */
export class RejectedError extends WeirError {
  override readonly name = "RejectedError";
  /** The cause, such as `invalid_token` or `invalid_argument`. */
  readonly code: string;
  /** The RPC status, such as `unauthenticated`, `permission_denied` or `invalid_argument`. */
  readonly rpcCode: string;
  /** The path of the bad field, if one is to blame. */
  readonly param: string | undefined;

  constructor(rpcCode: Code, detail: Detail, options?: ErrorOptions) {
    super(detail.message, options);
    this.rpcCode = codeToString(rpcCode);
    this.code = detail.code ?? this.rpcCode;
    this.param = detail.param;
  }
}

type Detail = Pick<ErrorDetail, "message"> & Partial<Pick<ErrorDetail, "code" | "param">>;

/** Reports a bad argument. The complaint continues a sentence that begins with its name. */
export function invalid(param: string, complaint: string): RejectedError {
  return new RejectedError(Code.InvalidArgument, { param, message: `${param} ${complaint}.` });
}

const rpcCodes = new Map<unknown, Code>(
  Object.values(Code).flatMap((code) => (typeof code === "string" ? [] : [[code, code] as const])),
);

const outageCodes = new Set([Code.Unavailable, Code.DeadlineExceeded, Code.Canceled]);

// Connect gives these to broken connections too. Weir's own errors differ by their ErrorDetail,
// and must not count as outages: a request that could provoke one would then fail open.
const transportCodes = new Set([Code.Aborted, Code.Internal, Code.Unknown]);

/** Sorts the failure of an RPC into an outage or a rejection. */
export function fromRpcError(cause: unknown): WeirError {
  if (cause instanceof WeirError) return cause;
  const error = ConnectError.from(cause);
  const [detail] = error.findDetails(ErrorDetailSchema);
  if (outageCodes.has(error.code) || (!detail && transportCodes.has(error.code))) {
    return new OutageError(`Weir is unavailable: ${error.rawMessage || error.message}`, { cause });
  }
  return new RejectedError(error.code, detail ?? { message: error.rawMessage }, { cause });
}

/** Sorts the failure of one item of a batch. A result of a kind unknown to us has no error. */
export function fromItemError(error: ItemError | undefined): WeirError {
  const code = rpcCodes.get(error?.rpcCode) ?? Code.Unknown;
  const detail = error?.detail ?? { message: "Weir's reply holds no result." };
  return outageCodes.has(code)
    ? new OutageError(`Weir is unavailable: ${detail.message}`)
    : new RejectedError(code, detail);
}
