// Estimates how large a request is on the wire, so that a batch stays within the server's limit.
import { create, type JsonObject, toBinary } from "@bufbuild/protobuf";
import * as pb from "./gen/weir/v1/admission_service_pb.js";

/** Covers the tags, lengths and numbers of one item. */
const framingBytes = 128;
/** Covers one prompt of a usage. */
const promptBytes = 50;

/** Gives an upper bound of the encoded size. UTF-8 takes at most three bytes a UTF-16 unit. */
export function admitBytes(request: pb.AdmitRequest): number {
  const { apiKey, group, userId, model, endUser, clientIp, requestId } = request;
  const caller = apiKey.length + group.length + userId.length;
  const units = caller + model.length + endUser.length + clientIp.length + requestId.length;
  return framingBytes + 3 * (units + request.serviceTier.length) + usesBytes(request.extras?.uses);
}

function usesBytes(uses: Record<string, bigint> | undefined): number {
  let bytes = 0;
  for (const fee in uses) bytes += 16 + Buffer.byteLength(fee);
  return bytes;
}

/** Gives an upper bound of the encoded size. */
export function settleBytes(request: pb.SettleRequest): number {
  const { reservation, usage, metadata, costUsd = "", model } = request;
  let bytes = Buffer.byteLength(reservation + costUsd + model + (usage?.serviceTier ?? ""));
  bytes += usesBytes(usage?.uses);
  bytes += promptBytes * (usage?.prompts.length ?? 0);
  return framingBytes + bytes + (metadata ? metadataBytes(metadata) : 0);
}

export function metadataBytes(metadata: JsonObject): number {
  const alone = create(pb.SettleRequestSchema, { metadata });
  return toBinary(pb.SettleRequestSchema, alone).length;
}
