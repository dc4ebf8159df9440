// Finds values in a reply, whether it is parsed JSON or a package's object.
import { isObject, maxCount } from "./check.js";

/** Stands for a count that is missing, negative or not a number. */
export const absent = -1;

interface Step {
  /** A field's name in snake_case, camelCase and PascalCase. */
  names: readonly [string, string, string];
  /** If set, picks the first item of a list whose field has this text. */
  equals: string | undefined;
}

export type Path = readonly Step[];

/** Reads steps joined by dots: a field's name, 0 for a list's first item, or field=text. */
export function pathOf(steps: string): Path {
  return steps.split(".").map((step) => {
    const [name = "", equals] = step.split("=");
    const camel = name.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase());
    return { names: [name, camel, camel.charAt(0).toUpperCase() + camel.slice(1)], equals };
  });
}

export function pathsOf(paths: string): readonly Path[] {
  return paths.trim().split(/\s+/).map(pathOf);
}

export function at(value: unknown, path: Path): unknown {
  for (const { names, equals } of path) {
    if (value === undefined) break;
    if (equals) value = list(value).find((item) => field(item, names) === equals);
    else value = names[0] === "0" ? list(value)[0] : field(value, names);
  }
  return value;
}

export function textAt(value: unknown, path: Path): string {
  const found = at(value, path);
  return typeof found === "string" ? found : "";
}

export function itemsAt(value: unknown, path: Path): readonly unknown[] {
  return list(at(value, path));
}

/** Gives the largest number at any of the paths, rounded up and cut to what Settle takes. */
export function countAt(value: unknown, paths: readonly Path[]): number {
  let largest = absent;
  for (const path of paths) {
    const found = at(value, path);
    if (typeof found !== "number" || !(found >= 0)) continue;
    largest = Math.max(largest, 0, Math.ceil(Math.min(found, maxCount)));
  }
  return largest;
}

function list(value: unknown): readonly unknown[] {
  return Array.isArray(value) ? value : [];
}

function field(value: unknown, names: Step["names"]): unknown {
  if (!isObject(value)) return undefined;
  for (const name of names) {
    try {
      const found = value[name];
      // The getters of Vercel's streamed results make promises, which nobody else would handle.
      if (found instanceof Promise) found.catch(() => undefined);
      else if (found !== undefined && found !== null) return found;
    } catch {
      // A package's getter may throw for what a reply lacks.
    }
  }
  return undefined;
}
