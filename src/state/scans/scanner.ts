import { Worker } from "node:worker_threads";
import { packagePath } from "../../base/package-path.js";
import { type PackedError, unpackError } from "../faults.js";

/** Work that reads a whole state file. */
export type Scan =
  | { readonly type: "digest"; readonly file: string }
  | { readonly type: "check"; readonly file: string }
  | { readonly type: "snapshot"; readonly file: string; readonly toFile: string };

export interface ScanResult {
  readonly position: number;
  /** Empty unless it was asked for. */
  readonly digest: string;
}

export interface ScanOrder {
  readonly scan: Scan;
  /** Shared, with the cell STOP. */
  readonly flags: Int32Array;
}

export type ScanAnswer = { readonly result: ScanResult } | { readonly error: PackedError };

/** The message of a scan that holds its read transaction, so that a later commit cannot change what it sees. */
export const PINNED = "pinned";
export const STOP = 0;
const IDLE_MS = 120_000;

/** Runs each scan on a thread of its own, and keeps one thread for the next. */
export class Scanner {
  readonly #busy = new Map<Int32Array, Promise<unknown>>();
  #idle: { worker: Worker; timer: NodeJS.Timeout } | undefined;
  #closed = false;

  run(scan: Scan, onPinned?: () => void): Promise<ScanResult> {
    if (this.#closed) return Promise.reject(new Error("the execution is closed"));
    const worker = this.#takeIdle() ?? startWorker();
    const flags = new Int32Array(new SharedArrayBuffer(4));
    const answered = new Promise<ScanAnswer>((resolve, reject) => {
      worker.on("message", (message) => (message === PINNED ? onPinned?.() : resolve(message)));
      worker.once("error", reject).ref();
      worker.postMessage({ scan, flags } satisfies ScanOrder);
    });
    const result = answered
      .finally(() => this.#busy.delete(flags))
      .then(async (answer) => {
        await this.#retire(worker.removeAllListeners("error").removeAllListeners("message"));
        if ("error" in answer) throw unpackError(answer.error);
        return answer.result;
      });
    this.#busy.set(flags, result);
    return result;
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
  return new Worker(packagePath("dist/state/scans/scan-thread.js"), { resourceLimits, execArgv: [] });
}
