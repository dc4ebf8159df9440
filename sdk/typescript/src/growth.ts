import { count, maxCount } from "./check.js";
import { OutageError, RejectedError } from "./errors.js";

/** The least output that a guard reserves ahead of its stream. */
const leastRise = 256;

/** What a `Growth` needs of its guard. */
export interface GrowthHost {
  /** Asks for an output estimate, or a part of the rise, and gives the estimate that is held. */
  grow(maxOutputTokens: number): Promise<number>;
  /** Hears of a rise that was left undecided. It is set only if the client fails open. */
  passUnchecked: ((error: Error) => void) | undefined;
}

/** Keeps a guard's reservation ahead of its output. */
export class Growth {
  /** The caller's highest count. */
  streamed = 0;
  /** The caller has been told to stop. */
  stopped = false;
  readonly #host: GrowthHost;
  /** The output up to which Weir need not be asked. */
  #covered: number;

  constructor(host: GrowthHost, covered: number) {
    this.#host = host;
    this.#covered = covered;
  }

  /** Stops asking, since there is no open reservation. */
  end(): void {
    this.#covered = Infinity;
  }

  async reach(outputTokens: number): Promise<void> {
    count("outputTokens", outputTokens);
    this.streamed = Math.max(this.streamed, outputTokens);
    const rise = Math.max(Math.floor(outputTokens / 4), leastRise);
    const asked = Math.min(outputTokens + rise, maxCount);
    // Near a limit Weir grants a part of what is left, which may not be enough.
    while (outputTokens > this.#covered) {
      const granted = await this.#host.grow(asked).catch((error: unknown) => this.#fail(error));
      this.#covered = Math.max(this.#covered, granted || asked);
    }
  }

  #fail(error: unknown): number {
    const closed = error instanceof RejectedError && error.rpcCode === "failed_precondition";
    if (this.#host.passUnchecked && (closed || error instanceof OutageError)) {
      this.#host.passUnchecked(error);
      return 0;
    }
    this.stopped = true;
    throw error;
  }
}
