import { Worker } from "node:worker_threads";
import { packagePath } from "../../base/package-path.js";
import { type PackedError, unpackError } from "../threads/thread-errors.js";

/** Work that reads a whole state file. */
export type Chore =
  | { readonly type: "digest"; readonly file: string }
  | { readonly type: "check"; readonly file: string }
  | { readonly type: "snapshot"; readonly file: string; readonly toFile: string };

export interface ChoreResult {
  readonly position: number;
  /** Empty unless it was asked for. */
  readonly digest: string;
}

export interface ChoreOrder {
  readonly chore: Chore;
  /** Shared, with the cells PINNED and STOP. */
  readonly flags: Int32Array;
}

export type ChoreAnswer = { readonly result: ChoreResult } | { readonly error: PackedError };

export const PINNED = 0;
export const STOP = 1;
const PIN_TIMEOUT_MS = 60_000;
const IDLE_MS = 120_000;

/** Runs each chore on a thread of its own, and keeps one thread for the next. */
export class Chores {
  readonly #busy = new Map<Int32Array, Promise<unknown>>();
  #idle: { worker: Worker; timer: NodeJS.Timeout } | undefined;
  #closed = false;

  get running(): number {
    return this.#busy.size;
  }

  run(chore: Chore): Promise<ChoreResult> {
    if (this.#closed) return Promise.reject(new Error("the execution is closed"));
    const worker = this.#takeIdle() ?? startWorker();
    const flags = new Int32Array(new SharedArrayBuffer(8));
    const answered = new Promise<ChoreAnswer>((resolve, reject) => {
      worker.once("message", resolve).once("error", reject).ref();
      worker.postMessage({ chore, flags } satisfies ChoreOrder);
    });
    const result = answered
      .finally(() => this.#busy.delete(flags))
      .then(async (answer) => {
        await this.#retire(worker.removeAllListeners("error"));
        if ("error" in answer) throw unpackError(answer.error);
        return answer.result;
      });
    this.#busy.set(flags, result);
    return result;
  }

  get pinned(): boolean {
    return [...this.#busy.keys()].every((flags) => Atomics.load(flags, PINNED) === 1);
  }

  /** Blocks until every chore holds its read transaction, so that a later commit cannot change what it sees. */
  waitUntilPinned(): void {
    for (const flags of this.#busy.keys()) {
      if (Atomics.wait(flags, PINNED, 0, PIN_TIMEOUT_MS) === "timed-out") throw new Error("a digest did not start");
    }
  }

  /** Asks rather than terminates: ending a thread inside a better-sqlite3 call can abort the process. */
  async close(): Promise<void> {
    this.#closed = true;
    for (const flags of this.#busy.keys()) Atomics.store(flags, STOP, 1);
    await Promise.allSettled([...this.#busy.values(), this.#takeIdle()?.terminate()]);
  }

  #takeIdle(): Worker | undefined {
    const idle = this.#idle;
    this.#idle = undefined;
    clearTimeout(idle?.timer);
    return idle?.worker;
  }

  async #retire(worker: Worker): Promise<void> {
    if (this.#closed || this.#idle !== undefined) {
      await worker.terminate();
    } else {
      worker.unref();
      this.#idle = { worker, timer: setTimeout(() => this.#takeIdle()?.terminate(), IDLE_MS).unref() };
    }
  }
}

function startWorker(): Worker {
  const resourceLimits = { maxYoungGenerationSizeMb: 2 };
  return new Worker(packagePath("dist/execution/chores/chore-thread.js"), { resourceLimits, execArgv: [] });
}
