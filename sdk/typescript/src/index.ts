/**
 * The TypeScript client of Weir. It owns a thin layer over the generated Connect clients: the
 * guard, batching, retries, typed failures, usage readers, paging and webhook verification.
 *
 * @module
 */
export { Weir, type WeirOptions } from "./client.js";
export { DeniedError, OutageError, RejectedError, WeirError } from "./errors.js";
export type { Call, GuardOptions, StreamOptions } from "./guard.js";
export { paginate } from "./pages.js";
export type {
  Admission,
  AdmitOptions,
  AdmitRequest,
  DelegatedRequest,
  Billing,
  Extras,
  Headroom,
  PromptUsage,
  RenewOptions,
  Rise,
  Settlement,
  SettleOptions,
  UnsettledUsage,
  Usage,
  Warning,
} from "./types.js";
export { readUsage } from "./usage.js";
export { verifyWebhook } from "./webhook.js";
