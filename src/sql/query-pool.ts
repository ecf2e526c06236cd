import { type ChildProcess, fork } from "node:child_process";
import { packagePath } from "../base/package-path.js";
import { stopping } from "../driver/refusals.js";
import type { Readers } from "../execution/executor/protocol.js";
import type { Circumstances } from "../state/run.js";
import { type Call, Code, failure, type Outcome } from "../wire/call.js";

const PROCESSES = 2;
/** A new process costs more than this, so a query that may be about to end is left to do so. */
const GRACE_MS = 50;

interface Query {
  readonly message: Buffer;
  readonly priority: number;
  readonly done: (outcome: Outcome) => void;
}

interface Slot {
  readonly child: ChildProcess;
  ready: boolean;
  query: Query | undefined;
  startedAt: number;
}

/** Runs queries in child processes, the most urgent first. One that is abandoned or in the way has its process ended. */
export class QueryPool implements Readers {
  readonly #slots = new Set<Slot>();
  /** By priority, in order of arrival. A query stays here until it is answered, so a stopped one keeps its place. */
  readonly #open: Set<Query>[] = Array.from({ length: 10 }, () => new Set());
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly stateFile: string) {}

  read(call: Call, { priority }: Circumstances, done: (outcome: Outcome) => void): () => void {
    const query: Query = { message: call.messages[0] ?? Buffer.alloc(0), priority, done };
    this.#open[priority]?.add(query);
    this.#dispatch();
    return () => {
      if (this.#open[priority]?.delete(query)) this.#dispatch();
    };
  }

  /** Ends the processes, which hold the state file open. A later query starts new ones. */
  stop(): void {
    clearTimeout(this.#timer);
    for (const slot of this.#slots) this.#end(slot);
    for (const queries of this.#open) for (const query of queries) this.#answer(query, stopping("not-run"));
  }

  #dispatch(): void {
    const wanted = this.#mostUrgent();
    const now = performance.now();
    clearTimeout(this.#timer);
    for (const slot of this.#slots) {
      if (slot.query === undefined || wanted.includes(slot.query)) continue;
      if (now - slot.startedAt >= GRACE_MS) this.#end(slot);
      else {
        clearTimeout(this.#timer);
        this.#timer = setTimeout(() => this.#dispatch(), GRACE_MS / 2);
      }
    }
    // All at once, so that the second query does not wait for a process to start.
    while (wanted.length > 0 && this.#slots.size < PROCESSES) this.#start();
    const slots = [...this.#slots];
    for (const query of wanted) {
      const free = slots.find((slot) => slot.ready && slot.query === undefined);
      if (free === undefined || slots.some((slot) => slot.query === query)) continue;
      free.query = query;
      free.startedAt = now;
      free.child.send(query.message);
    }
  }

  #mostUrgent(): Query[] {
    const found: Query[] = [];
    for (const queries of this.#open) for (const query of queries) if (found.push(query) === PROCESSES) return found;
    return found;
  }

  #start(): void {
    const child = fork(packagePath("dist/sql/query-process.js"), [this.stateFile, String(process.pid)], {
      execArgv: [],
      serialization: "advanced",
      stdio: ["ignore", "ignore", "inherit", "ipc"],
    });
    const slot: Slot = { child, ready: false, query: undefined, startedAt: 0 };
    this.#slots.add(slot);
    child.on("message", (message: Outcome | "ready") => {
      if (!this.#slots.has(slot)) return;
      const { query } = slot;
      slot.ready = true;
      slot.query = undefined;
      if (message !== "ready") this.#answer(query, message);
      this.#dispatch();
    });
    const lost = (): void => {
      if (!this.#slots.has(slot)) return;
      this.#end(slot);
      // A process that cannot start costs one query its answer too, or it would be started again without end.
      const victim = slot.ready ? slot.query : this.#mostUrgent()[0];
      this.#answer(victim, failure(Code.internal, "the process that runs queries ended; see the replica's log"));
      this.#dispatch();
    };
    child.on("error", lost).on("exit", lost);
  }

  #end(slot: Slot): void {
    this.#slots.delete(slot);
    slot.child.kill("SIGKILL");
  }

  #answer(query: Query | undefined, outcome: Outcome): void {
    if (query !== undefined && this.#open[query.priority]?.delete(query)) query.done(outcome);
  }
}
