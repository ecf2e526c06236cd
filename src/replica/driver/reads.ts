import type { Outcome, Reply } from "../../execution/call.js";
import type { Context } from "./context.js";
import { Deadlines } from "./deadlines.js";
import type { ExecutorFeed } from "./executor-feed.js";
import type { ReadBarrier } from "./read-barrier.js";
import { stopping, timedOut, unplaced } from "./refusals.js";

export interface ReadOptions {
  readonly priority: number;
  readonly timeoutMs: number;
  /** Runs on the committed state, which by then holds `position`. Returns a function that abandons the run. */
  run(done: (outcome: Outcome) => void, position: number): () => void;
}

interface Read {
  readonly options: ReadOptions;
  readonly giveUpAt: number;
  readonly answer: (reply: Reply) => void;
  position: number;
  abandonRun: (() => void) | undefined;
}

/** Linearizable reads that write nothing: pass the barrier, wait for a commit that covers it, then run. */
export class Reads {
  readonly #open = new Deadlines<Read>();
  readonly #beforeBarrier = new Set<Read>();
  readonly #beforeCommit = new Set<Read>();
  #inBarrier: Set<Read> | undefined;

  constructor(
    private readonly context: Context,
    private readonly barrier: ReadBarrier,
    private readonly feed: ExecutorFeed,
  ) {}

  get size(): number {
    return this.#open.size;
  }

  /** Returns a function that cancels the read, which then gets no answer. */
  read(options: ReadOptions, answer: (reply: Reply) => void): () => void {
    const { host } = this.context;
    const read: Read = {
      options,
      giveUpAt: host.now() + options.timeoutMs,
      answer,
      position: 0,
      abandonRun: undefined,
    };
    this.#open.add(read);
    this.#beforeBarrier.add(read);
    host.wake();
    return () => this.#abandon(read);
  }

  step(now: number): void {
    for (const read of this.#open.due(now)) {
      this.#refuse(read, timedOut(this.context.consensus.coordinator !== undefined, "not-run"));
    }
    this.#runCommitted();
    if (this.#inBarrier || this.#beforeBarrier.size === 0) return;
    const reads = new Set(this.#beforeBarrier);
    this.#beforeBarrier.clear();
    this.#inBarrier = reads;
    this.barrier.wait((gep) => {
      this.#inBarrier = undefined;
      for (const read of reads) {
        read.position = gep;
        this.#beforeCommit.add(read);
      }
      this.context.host.wake();
    });
  }

  stop(): void {
    for (const read of this.#open.due(Number.POSITIVE_INFINITY)) this.#refuse(read, stopping("not-run"));
  }

  #runCommitted(): void {
    let wanted: { position: number; priority: number } | undefined;
    for (const read of this.#beforeCommit) {
      const { position, options } = read;
      if (position > this.feed.scheduler.committed) {
        wanted ??= { position, priority: options.priority };
        wanted.priority = Math.min(wanted.priority, options.priority);
        continue;
      }
      this.#beforeCommit.delete(read);
      const done = (outcome: Outcome): void => {
        if (this.#open.delete(read)) read.answer({ position, priority: options.priority, outcome });
      };
      read.abandonRun = options.run(done, position);
    }
    if (wanted) this.feed.wantCommit(wanted.position, wanted.priority);
  }

  #refuse(read: Read, outcome: Outcome): void {
    this.#abandon(read);
    read.answer(unplaced(outcome, read.options.priority));
  }

  #abandon(read: Read): void {
    if (!this.#open.delete(read)) return;
    this.#beforeBarrier.delete(read);
    this.#inBarrier?.delete(read);
    this.#beforeCommit.delete(read);
    read.abandonRun?.();
  }
}
