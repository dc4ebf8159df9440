// Checks the values that callers pass. Each error names the bad argument.
import { invalid } from "./errors.js";

export const maxCount = 2 ** 31 - 1;
export const maxItemBytes = 64 * 1024;

/** Refuses unknown fields, since a misspelt count must never read as none. */
export function checkFields(name: string, value: unknown, known: ReadonlySet<string>): void {
  if (!isObject(value)) throw invalid(name, "must be an object");
  for (const field in value) {
    if (!known.has(field)) throw invalid(field, `is not a field of the ${name}`);
  }
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function isCount(value: unknown): value is number {
  return typeof value === "number" && Number.isInteger(value) && value >= 0 && value <= maxCount;
}

export function isSet(value: unknown): boolean {
  return value !== undefined && value !== null;
}

export function text(name: string, value: unknown): string {
  if (typeof value !== "string") throw invalid(name, "must be a string");
  if (value.length > maxItemBytes) throw invalid(name, "is too long");
  // The encoder would replace a lone surrogate, and two names would then share a counter.
  if (!value.isWellFormed()) throw invalid(name, "must be valid Unicode");
  return value;
}

export function label(name: string, value: unknown, most: number): string {
  const checked = text(name, value);
  if (checked.length > most && Array.from(checked).length > most) {
    throw invalid(name, `must be at most ${most} characters long`);
  }
  return checked;
}

export function count(name: string, value: unknown): bigint {
  if (!isCount(value)) throw invalid(name, `must be an integer from 0 to ${maxCount}`);
  return BigInt(value);
}

/** Checks a span of time. The bound is the longest delay that a Node timer takes. */
export function duration(name: string, value: unknown): number {
  if (typeof value === "number" && value >= 0 && value <= maxCount) return value;
  throw invalid(name, `must be a number from 0 to ${maxCount}`);
}

export function flag(name: string, value: unknown): boolean {
  if (typeof value !== "boolean") throw invalid(name, "must be true or false");
  return value;
}
