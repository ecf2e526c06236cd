import { statSync } from "node:fs";
import { LIMITS } from "../../base/limits.js";
import type { Readers } from "../executor/protocol.js";

interface Passing {
  readonly priority: number;
  start(): void;
}

const LOOK_EVERY_MS = 50;
/** Time for the writer to copy the file back and start it anew, which takes it two commits. */
const RESET_MS = 2000;

/**
 * SQLite starts its write-ahead file anew only at a moment when nobody reads from it, and long reads that follow
 * each other leave none. So when the file has grown too large, new long reads wait until the others have ended.
 */
export class WalGate {
  readonly #inside = new Set<Passing>();
  /** Undefined while the gate is open. */
  #waiting: Set<Passing> | undefined;
  #closesAtBytes = LIMITS.walBytes;
  #emptySince = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly stateFile: string) {}

  /** The same readers, behind the gate. */
  before(readers: Readers): Readers {
    return {
      read: (call, circumstances, done) => {
        let abandon: (() => void) | undefined;
        const passing: Passing = {
          priority: circumstances.priority,
          start: () => {
            this.#inside.add(passing);
            abandon = readers.read(call, circumstances, (result) => {
              this.#inside.delete(passing);
              done(result);
            });
          },
        };
        this.#admit(passing);
        return () => {
          this.#waiting?.delete(passing);
          this.#inside.delete(passing);
          abandon?.();
        };
      },
    };
  }

  /** Reads that wait go on to their readers, which answer them. */
  close(): void {
    clearInterval(this.#timer);
    this.#open();
  }

  #admit(passing: Passing): void {
    // It would have gone before one of those that the gate waits for.
    const outranks = (): boolean => [...this.#inside].some(({ priority }) => passing.priority < priority);
    if (this.#waiting === undefined || outranks()) passing.start();
    else this.#waiting.add(passing);
    this.#timer ??= setInterval(() => this.#look(), LOOK_EVERY_MS).unref();
  }

  #look(): void {
    const bytes = statSync(`${this.stateFile}-wal`, { throwIfNoEntry: false })?.size ?? 0;
    const now = performance.now();
    if (this.#inside.size > 0) this.#emptySince = now;
    if (bytes < LIMITS.walBytes) {
      this.#closesAtBytes = LIMITS.walBytes;
      this.#open();
    } else if (this.#waiting === undefined) {
      if (bytes >= this.#closesAtBytes && this.#inside.size > 0) this.#waiting = new Set();
    } else if (now - this.#emptySince >= RESET_MS) {
      // The writes have stopped, or a backup is reading. Neither is helped by waiting.
      this.#closesAtBytes = bytes + LIMITS.walBytes / 2;
      this.#open();
    }
    if (this.#waiting !== undefined || now - this.#emptySince < RESET_MS) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  #open(): void {
    const waiting = this.#waiting ?? [];
    this.#waiting = undefined;
    for (const passing of waiting) passing.start();
  }
}
