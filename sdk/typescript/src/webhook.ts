import { createHmac, timingSafeEqual } from "node:crypto";
import { invalid } from "./errors.js";

/**
 * Reports whether a webhook comes from Weir. The signature is the `X-Weir-Signature` header, and
 * the body must be as it arrived, not parsed and written again. An empty secret verifies nothing.
 */
export function verifyWebhook(
  secret: string,
  body: string | Uint8Array,
  signature: string | string[] | null | undefined,
): boolean {
  if (typeof body !== "string" && !ArrayBuffer.isView(body)) {
    throw invalid("body", "must be the raw text or bytes of the request");
  }
  if (!secret || typeof signature !== "string") return false;
  const expected = Buffer.from(`v1=${createHmac("sha256", secret).update(body).digest("hex")}`);
  const given = Buffer.from(signature);
  return given.length === expected.length && timingSafeEqual(given, expected);
}
