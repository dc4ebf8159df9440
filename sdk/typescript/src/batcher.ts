import { onAbort } from "./abort.js";
import { fromRpcError, OutageError, WeirError } from "./errors.js";
import { backoffMs } from "./retry.js";

const maxItems = 1000;
const maxBytes = 900 * 1024;
const maxInFlight = 2;
/** Below this many items, a second exchange costs more than overlapping the two gains. */
const minSplit = 64;

export interface BatchRpc<Request, Result> {
  /** Makes one RPC, and gives a result or an error for each request, in order. */
  send(requests: Request[]): Promise<(Result | WeirError)[]>;
  /** Gives an upper bound of a request's encoded size. */
  bytes(request: Request): number;
}

export interface Submission<Result> {
  signal?: AbortSignal | undefined;
  /** Fail at the first outage, where the default is to retry until the timeout. */
  once?: boolean;
  /** Takes a result that arrives after its caller has gone. */
  onOrphan?: ((result: Result) => void) | undefined;
}

interface Item<Request, Result> {
  readonly request: Request;
  readonly bytes: number;
  readonly submission: Submission<Result>;
  readonly resolve: (result: Result) => void;
  readonly reject: (reason: unknown) => void;
  deadline: NodeJS.Timeout | undefined;
  unwatch: (() => void) | undefined;
  failures: number;
  lastOutage: OutageError | undefined;
  done: boolean;
}

/**
 * Merges concurrent calls into batch RPCs. It sends as soon as the running code yields, and gathers
 * only while both of its calls are in flight. Each item has its own deadline, signal and retries.
 */
export class Batcher<Request, Result> {
  readonly #rpc: BatchRpc<Request, Result>;
  readonly #timeoutMs: number;
  readonly #inFlight = new Set<Promise<void>>();
  readonly #queue = new Set<Item<Request, Result>>();
  #scheduled = false;

  constructor(rpc: BatchRpc<Request, Result>, timeoutMs: number) {
    this.#rpc = rpc;
    this.#timeoutMs = timeoutMs;
  }

  submit(request: Request, submission: Submission<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      const { signal } = submission;
      signal?.throwIfAborted();
      const item: Item<Request, Result> = {
        request,
        bytes: this.#rpc.bytes(request),
        submission,
        resolve,
        reject,
        deadline: undefined,
        unwatch: undefined,
        failures: 0,
        lastOutage: undefined,
        done: false,
      };
      if (signal) item.unwatch = onAbort(signal, () => this.#fail(item, signal.reason));
      item.deadline = setTimeout(this.#expire, this.#timeoutMs, item);
      this.#enqueue(item);
    });
  }

  /** Resolves once all that is queued or in flight has had an attempt. */
  async drain(): Promise<void> {
    await Promise.all(this.#inFlight);
    this.#flush();
    await Promise.all(this.#inFlight);
  }

  readonly #enqueue = (item: Item<Request, Result>): void => {
    if (item.done) return;
    this.#queue.add(item);
    this.#schedule();
  };

  #schedule(): void {
    if (this.#scheduled || this.#queue.size === 0 || this.#inFlight.size >= maxInFlight) return;
    this.#scheduled = true;
    // The next tick comes after all pending promise callbacks, so callers woken together merge.
    process.nextTick(this.#flush);
  }

  readonly #flush = (): void => {
    this.#scheduled = false;
    while (this.#queue.size > 0 && this.#inFlight.size < maxInFlight) {
      const sending: Promise<void> = this.#send(this.#take()).then(() => {
        this.#inFlight.delete(sending);
        this.#schedule();
      });
      this.#inFlight.add(sending);
    }
  };

  /** Shares a long queue among the free calls, so that the server works while we decode. */
  #take(): Item<Request, Result>[] {
    const share = Math.ceil(this.#queue.size / (maxInFlight - this.#inFlight.size));
    const most = Math.min(Math.max(share, minSplit), maxItems);
    const batch = [];
    let bytes = 0;
    for (const item of this.#queue) {
      bytes += item.bytes;
      if (batch.length === most || (batch.length > 0 && bytes > maxBytes)) break;
      batch.push(item);
      this.#queue.delete(item);
    }
    return batch;
  }

  async #send(batch: Item<Request, Result>[]): Promise<void> {
    let results: (Result | WeirError)[] = [];
    let failure: WeirError | undefined;
    try {
      results = await this.#rpc.send(batch.map((item) => item.request));
    } catch (cause) {
      failure = fromRpcError(cause);
    }
    batch.forEach((item, i) => {
      this.#deliver(item, results[i] ?? failure ?? new OutageError("Weir's reply is incomplete."));
    });
  }

  #deliver(item: Item<Request, Result>, result: Result | WeirError): void {
    if (!(result instanceof WeirError)) {
      if (item.done) item.submission.onOrphan?.(result);
      this.#finish(item);
      item.resolve(result);
    } else if (result instanceof OutageError && !item.submission.once && !item.done) {
      item.lastOutage = result;
      // The item's deadline keeps the process alive for as long as the retry matters.
      setTimeout(this.#enqueue, backoffMs(++item.failures), item).unref();
    } else {
      this.#fail(item, result);
    }
  }

  readonly #expire = (item: Item<Request, Result>): void => {
    const error =
      item.lastOutage ?? new OutageError(`Weir gave no answer in ${this.#timeoutMs} ms.`);
    this.#fail(item, error);
  };

  #fail(item: Item<Request, Result>, reason: unknown): void {
    this.#queue.delete(item);
    this.#finish(item);
    item.reject(reason);
  }

  #finish(item: Item<Request, Result>): void {
    item.done = true;
    clearTimeout(item.deadline);
    item.unwatch?.();
  }
}
