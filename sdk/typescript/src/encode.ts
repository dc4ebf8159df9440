// Turns callers' arguments into messages. Whatever could fail a whole batch, or be changed in
// silence on its way to the wire, is refused here, for its own caller alone.
import { randomUUID } from "node:crypto";
import type { JsonObject } from "@bufbuild/protobuf";
import {
  checkFields,
  count,
  duration,
  flag,
  isObject,
  isSet,
  label,
  maxItemBytes,
  text,
} from "./check.js";
import { invalid } from "./errors.js";
import type { Usage as UsageMessage } from "./gen/weir/v1/admission_pb.js";
import type * as pb from "./gen/weir/v1/admission_service_pb.js";
import { metadataBytes } from "./size.js";
import type {
  AdmitRequest,
  Billing,
  DelegatedRequest,
  Extras,
  PromptUsage,
  Rise,
  Usage,
} from "./types.js";

export const maxPrompts = 128;
const maxMetadataDepth = 32;
const maxUses = 32;

const admitFields = new Set<keyof AdmitRequest | keyof DelegatedRequest>([
  "apiKey",
  "group",
  "userId",
  "model",
  "inputTokens",
  "cachedInputTokens",
  "serviceTier",
  "maxOutputTokens",
  "fitOutput",
  "choices",
  "extras",
  "endUser",
  "clientIp",
  "requestId",
  "leaseSeconds",
  "maxWaitSeconds",
  "readOnly",
  "dryRun",
]);

const extrasFields = new Set<keyof Extras>([
  "cacheWrite",
  "cacheWrite1h",
  "audioInput",
  "audioOutput",
  "uses",
]);

const riseFields = new Set<keyof Rise>(["inputTokens", "maxOutputTokens", "fitOutput"]);

const countFields = new Set<keyof PromptUsage>([
  "inputTokens",
  "outputTokens",
  "cachedInputTokens",
  "cacheWriteTokens",
  "cacheWrite1hTokens",
  "audioInputTokens",
  "audioOutputTokens",
  "reasoningTokens",
]);
const usageFields = new Set<keyof Usage>([...countFields, "serviceTier", "uses", "prompts"]);

export function encodeAdmit(request: AdmitRequest | DelegatedRequest): pb.AdmitRequest {
  checkFields("request", request, admitFields);
  const { maxOutputTokens, maxWaitSeconds } = request;
  const { apiKey, group, userId }: Partial<AdmitRequest & DelegatedRequest> = request;
  return {
    $typeName: "weir.v1.AdmitRequest",
    apiKey: text("apiKey", isSet(group) ? (apiKey ?? "") : apiKey),
    group: text("group", group ?? ""),
    userId: text("userId", userId ?? ""),
    model: text("model", request.model),
    inputTokens: count("inputTokens", request.inputTokens ?? 0),
    cachedInputTokens: count("cachedInputTokens", request.cachedInputTokens ?? 0),
    serviceTier: label("serviceTier", request.serviceTier ?? "", 64),
    maxOutputTokens: isSet(maxOutputTokens) ? count("maxOutputTokens", maxOutputTokens) : undefined,
    fitOutput: flag("fitOutput", request.fitOutput ?? false),
    choices: count("choices", request.choices ?? 0),
    extras: isSet(request.extras) ? encodeExtras(request.extras as Extras) : undefined,
    endUser: text("endUser", request.endUser ?? ""),
    clientIp: text("clientIp", request.clientIp ?? ""),
    requestId: text("requestId", request.requestId ?? "") || randomUUID(),
    leaseSeconds: count("leaseSeconds", request.leaseSeconds ?? 0),
    maxWaitSeconds: isSet(maxWaitSeconds) ? duration("maxWaitSeconds", maxWaitSeconds) : undefined,
    readOnly: flag("readOnly", request.readOnly ?? false),
    dryRun: flag("dryRun", request.dryRun ?? false),
  };
}

function encodeExtras(extras: Extras): pb.Extras {
  checkFields("extras", extras, extrasFields);
  const has = (name: keyof Extras): boolean => flag(`extras.${name}`, extras[name] ?? false);
  return {
    $typeName: "weir.v1.Extras",
    cacheWrite: has("cacheWrite"),
    cacheWrite1h: has("cacheWrite1h"),
    audioInput: has("audioInput"),
    audioOutput: has("audioOutput"),
    uses: isSet(extras.uses) ? encodeUses("extras.uses", extras.uses) : {},
  };
}

export function encodeRenew(
  reservation: string,
  leaseSeconds: number,
  rise: Rise,
): pb.RenewRequest {
  checkFields("rise", rise, riseFields);
  return {
    $typeName: "weir.v1.RenewRequest",
    reservation,
    leaseSeconds: count("leaseSeconds", leaseSeconds),
    inputTokens: count("inputTokens", rise.inputTokens ?? 0),
    maxOutputTokens: count("maxOutputTokens", rise.maxOutputTokens ?? 0),
    fitOutput: flag("fitOutput", rise.fitOutput ?? false),
  };
}

export function encodeSettle(
  reservation: string,
  usage: UsageMessage,
  metadata?: JsonObject,
  { costUsd, model }: Billing = {},
): pb.SettleRequest {
  return {
    $typeName: "weir.v1.SettleRequest",
    reservation: text("reservation", reservation),
    usage,
    metadata,
    costUsd,
    model: model ?? "",
  };
}

export function encodeUsage(usage: Usage): UsageMessage {
  checkFields("usage", usage, usageFields);
  const counts = encodeCounts("usage", usage);
  return {
    $typeName: "weir.v1.Usage",
    ...counts,
    serviceTier: label("usage.serviceTier", usage.serviceTier ?? "", 64),
    uses: isSet(usage.uses) ? encodeUses("usage.uses", usage.uses) : {},
    prompts: isSet(usage.prompts) ? encodePrompts(usage.prompts, counts) : [],
  };
}

type CountsMessage = Record<keyof PromptUsage, bigint>;

function encodeCounts(path: string, usage: PromptUsage): CountsMessage {
  const part = (name: keyof PromptUsage): bigint => count(`${path}.${name}`, usage[name] ?? 0);
  const counts = {
    inputTokens: count(`${path}.inputTokens`, usage.inputTokens),
    outputTokens: count(`${path}.outputTokens`, usage.outputTokens),
    cachedInputTokens: part("cachedInputTokens"),
    cacheWriteTokens: part("cacheWriteTokens"),
    cacheWrite1hTokens: part("cacheWrite1hTokens"),
    audioInputTokens: part("audioInputTokens"),
    audioOutputTokens: part("audioOutputTokens"),
    reasoningTokens: part("reasoningTokens"),
  };
  if (counts.cachedInputTokens + counts.cacheWriteTokens > counts.inputTokens) {
    throw invalid(`${path}.inputTokens`, "must include the two cache counts");
  }
  if (counts.audioInputTokens > counts.inputTokens) {
    throw invalid(`${path}.inputTokens`, "must include audioInputTokens");
  }
  if (counts.cacheWrite1hTokens > counts.cacheWriteTokens) {
    throw invalid(`${path}.cacheWriteTokens`, "must include cacheWrite1hTokens");
  }
  if (counts.audioOutputTokens + counts.reasoningTokens > counts.outputTokens) {
    throw invalid(`${path}.outputTokens`, "must include audioOutputTokens and reasoningTokens");
  }
  return counts;
}

function encodePrompts(prompts: unknown, whole: CountsMessage): UsageMessage["prompts"] {
  if (!Array.isArray(prompts) || prompts.length > maxPrompts) {
    throw invalid("usage.prompts", `must be a list of at most ${maxPrompts} items`);
  }
  const messages = Array.from(prompts as PromptUsage[], (prompt, i) => {
    const path = `usage.prompts[${i}]`;
    checkFields(path, prompt, countFields);
    return { $typeName: "weir.v1.PromptUsage" as const, ...encodeCounts(path, prompt) };
  });
  for (const name of countFields) {
    if (messages.reduce((sum, prompt) => sum + prompt[name], 0n) > whole[name]) {
      throw invalid(`usage.${name}`, "must include that of all the prompts");
    }
  }
  return messages;
}

function encodeUses(path: string, uses: unknown): Record<string, bigint> {
  // A Map has no fields, and would read as no uses.
  if (!isObject(uses) || uses instanceof Map) throw invalid(path, "must be a plain object");
  const entries = Object.entries(uses);
  if (entries.length > maxUses) throw invalid(path, `must have at most ${maxUses} names`);
  return Object.fromEntries(
    entries.map(([fee, used]) => [label(path, fee, 64), count(`${path}.${fee}`, used)]),
  );
}

/** Checks and copies the two fields, and leaves out those that are not set. */
export function encodeBilling({ costUsd, model }: Billing): Billing {
  const billing: Billing = {};
  if (isSet(model)) billing.model = label("model", model, 255);
  if (!isSet(costUsd)) return billing;
  billing.costUsd = label("costUsd", costUsd, 128);
  if (!/^(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(billing.costUsd) || Number(costUsd) > 9e6) {
    throw invalid("costUsd", "must be a decimal from 0 to 9000000");
  }
  return billing;
}

/** Copies metadata as JSON would, so that a later change by the caller cannot reach a retry. */
export function encodeMetadata(metadata: unknown): JsonObject | undefined {
  if (!isSet(metadata)) return undefined;
  let copy: unknown;
  try {
    copy = JSON.parse(JSON.stringify(metadata));
  } catch {
    throw invalid("metadata", "cannot be written as JSON");
  }
  if (!isObject(copy)) throw invalid("metadata", "must be an object");
  if (nestsDeeper(copy, maxMetadataDepth)) {
    throw invalid("metadata", `must nest at most ${maxMetadataDepth} deep`);
  }
  const json = copy as JsonObject;
  // A guard checks its metadata before it has a reservation, so this leaves room for one.
  if (metadataBytes(json) > maxItemBytes - 4096) throw invalid("metadata", "must be under 60 KiB");
  return json;
}

function nestsDeeper(value: unknown, levels: number): boolean {
  if (typeof value !== "object" || value === null) return false;
  return levels === 0 || Object.values(value).some((inner) => nestsDeeper(inner, levels - 1));
}
