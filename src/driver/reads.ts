import { type Outcome, type Reply, unplaced } from "../wire/call.js";
import { Deadlines, type Expiring } from "./deadlines.js";
import type { ExecutorFeed } from "./executor-feed.js";
import type { Context } from "./ports.js";
import type { ReadBarrier } from "./read-barrier.js";
import { stopping, timedOut } from "./refusals.js";

export interface ReadOptions {
  readonly priority: number;
  readonly timeoutMs: number;
  /** Runs on the committed state. Returns a function that abandons the run. */
  run(done: (outcome: Outcome) => void): () => void;
}

interface Read extends Expiring {
  readonly options: ReadOptions;
  readonly answer: (reply: Reply) => void;
  position: number;
  abandonRun: (() => void) | undefined;
}

/** Linearizable reads that write nothing: pass the barrier, wait for a commit that covers it, then run. */
export class Reads {
  readonly #open = new Deadlines<Read>();
  #beforeBarrier: Read[] = [];
  #beforeCommit: Read[] = [];
  #inBarrier = false;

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
    const giveUpAt = host.now() + options.timeoutMs;
    const read: Read = { options, giveUpAt, slot: -1, answer, position: 0, abandonRun: undefined };
    this.#open.add(read);
    this.#beforeBarrier.push(read);
    host.wake();
    return () => void this.#abandon(read);
  }

  step(now: number): void {
    for (const read of this.#open.due(now)) {
      this.#refuse(read, timedOut(this.context.consensus.coordinator !== undefined, "not-run"));
    }
    if (this.#beforeCommit.length > 0) this.#runCommitted();
    // With no majority the barrier stays shut, and reads that have given up must not pile up before it.
    if (this.#beforeBarrier.length > 2 * this.#open.size) {
      this.#beforeBarrier = this.#beforeBarrier.filter((read) => this.#open.has(read));
    }
    if (this.#inBarrier || this.#beforeBarrier.length === 0) return;
    const reads = this.#beforeBarrier;
    this.#beforeBarrier = [];
    this.#inBarrier = true;
    this.barrier.wait((gep) => {
      this.#inBarrier = false;
      for (const read of reads) read.position = gep;
      this.#beforeCommit.push(...reads);
      this.context.host.wake();
    });
  }

  stop(): void {
    for (const read of this.#open.due(Number.POSITIVE_INFINITY)) this.#refuse(read, stopping("not-run"));
  }

  #runCommitted(): void {
    const reads = this.#beforeCommit;
    let priority = Number.POSITIVE_INFINITY;
    this.#beforeCommit = [];
    for (const read of reads) {
      if (!this.#open.has(read)) continue;
      if (read.position <= this.feed.scheduler.committed) this.#run(read);
      else {
        this.#beforeCommit.push(read);
        priority = Math.min(priority, read.options.priority);
      }
    }
    const [oldest] = this.#beforeCommit;
    if (oldest !== undefined) this.feed.wantCommit(oldest.position, priority);
  }

  #run(read: Read): void {
    const { position, options } = read;
    read.abandonRun = options.run((outcome) => {
      if (this.#open.delete(read)) read.answer({ position, priority: options.priority, outcome });
    });
  }

  #refuse(read: Read, outcome: Outcome): void {
    if (this.#abandon(read)) read.answer(unplaced(outcome, read.options.priority));
  }

  #abandon(read: Read): boolean {
    const wasOpen = this.#open.delete(read);
    if (wasOpen) read.abandonRun?.();
    return wasOpen;
  }
}
