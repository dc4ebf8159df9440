const watchers = new WeakMap<AbortSignal, Set<() => void>>();

/**
 * Calls back when the signal aborts, and returns a function that stops watching. All calls that
 * share a signal share one listener: Node searches its listeners in linear time, and warns past ten.
 */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  const callbacks = watchers.get(signal) ?? watch(signal);
  callbacks.add(callback);
  return () => callbacks.delete(callback);
}

function watch(signal: AbortSignal): Set<() => void> {
  const callbacks = new Set<() => void>();
  watchers.set(signal, callbacks);
  signal.addEventListener("abort", () => callbacks.forEach((call) => call()), { once: true });
  return callbacks;
}
