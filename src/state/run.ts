import { AsyncLocalStorage } from "node:async_hooks";
import { RandomStream } from "../base/random-stream.js";
import type { Outcome } from "../wire/call.js";

/** Everything but the call that a handler may depend on. It is equal on every replica and in every re-run. */
export interface Circumstances {
  /** Numbers requests in the order they were decided. */
  readonly serial: number;
  readonly clientId: string;
  readonly priority: number;
  /** Milliseconds since 1970, from the decision. */
  readonly time: number;
  /** The decision's secret. With `serial` it determines the request's random values. */
  readonly seed: Buffer;
}

/** The service asked for something that replication cannot allow. The message is safe to show to a caller. */
export class RefusedError extends Error {
  override readonly name = "RefusedError";
}

/** What an interrupted handler gets from the database, and as its signal's reason. */
export function interruption(): Error {
  return Object.assign(new Error("the request was interrupted"), { name: "AbortError", code: "ABORT_ERR" });
}

/** Tells a handler process whose code is running, so that a run which is in the way can be stopped. */
export interface Fence {
  started(run: Run): void;
  /** The run has finished or was aborted. */
  ended(run: Run): void;
  open(run: Run): void;
  close(): void;
  /** The service's code calls the database. Throws if the run is to stop. */
  enterDatabase(): void;
  leaveDatabase(): void;
}

const nothing = (): void => {};
export let fence: Fence = {
  started: nothing,
  ended: nothing,
  open: nothing,
  close: nothing,
  enterDatabase: nothing,
  leaveDatabase: nothing,
};

export function setFence(threadFence: Fence): void {
  fence = threadFence;
}

// A handler's promises and timers outlive it, so only the async context can tell whose code is calling.
const scope = new AsyncLocalStorage<Run | undefined>();
const resolved = Promise.resolve();
let scopeIsUsed = false;

/**
 * For runs that end before `action` returns. Before Node 24, the first run would otherwise make every later callback
 * and promise of this thread slower, and the thread that does consensus runs nothing else.
 */
export function leavingNoScope<T>(action: () => T): T {
  if (scopeIsUsed) return action();
  try {
    return action();
  } finally {
    scope.disable();
    scopeIsUsed = false;
  }
}

/** The run whose handler, or a continuation of it, is on the stack. */
export function currentRun(): Run | undefined {
  return scope.getStore();
}

/** The current run, unless it has ended: what outlives a request gets the real clock and real randomness. */
export function liveRun(): Run | undefined {
  const run = scope.getStore();
  return run?.state === "running" ? run : undefined;
}

/** The run whose code is calling the database. Throws unless it may. */
export function liveCaller(): Run {
  const caller = scope.getStore();
  if (caller === undefined) throw new RefusedError("the database can only be used while a request is handled");
  caller.assertLive();
  caller.usedDatabase = true;
  return caller;
}

/** Runs `action` in a microtask, as code of `owner` or, without one, as our own. */
export function soon(owner: Run | undefined, action: () => void): void {
  if (owner === currentRun()) void resolved.then(action);
  else scope.run(owner, () => void resolved.then(action));
}

/** One attempt at one request. */
export class Run {
  state: "running" | "finished" | "aborted" = "running";
  /** How often the handler has read the clock. */
  clockReads = 0;
  /** A checksum of what it has written. */
  writes = 0;
  /** Lines of `context.log`. They leave with the outcome. */
  log: string[] | undefined;
  // The fence keeps these, in a handler process.
  startedAt = 0;
  databaseMs = 0;
  databaseCalls = 0;
  lateCallbacks = 0;
  /** It is a read, which only one replica runs. */
  runsOnce = false;
  /** Its handler has prepared or run a statement of `db`. */
  usedDatabase = false;
  onAbort: (() => void) | undefined;
  /** Its code is repeating what an earlier request has done, and logged. */
  replaying = false;
  /** Why the code that is running now must not use the database. */
  barred: string | undefined;
  /** Carries out a method that a feature has added to `call.context`. Set by an adapter whose state has tables. */
  callExtension: ((run: Run, name: string, parameters: unknown[]) => unknown) | undefined;
  #result: Outcome | Error | undefined;
  #started = false;
  #onStack = false;
  #controller: AbortController | undefined;
  #random: RandomStream | undefined;

  /** `done` is called once, outside the handler's code, unless the run is aborted first. */
  constructor(
    readonly method: string,
    public circumstances: Circumstances,
    private readonly done: (result: Outcome | Error) => void,
  ) {}

  /** It is running, and has met no fault. */
  get isLive(): boolean {
    return this.state === "running" && !(this.#result instanceof Error);
  }

  get random(): RandomStream {
    this.#random ??= new RandomStream(this.circumstances.seed, this.circumstances.serial);
    return this.#random;
  }

  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      this.#controller = new AbortController();
      if (this.state === "aborted") this.#controller.abort(interruption());
    }
    return this.#controller.signal;
  }

  /** Calls code as the run's own. An exception that it lets out is a fault of this replica. */
  execute<T>(code: () => T): T {
    if (!this.#started) fence.started(this);
    this.#started = true;
    this.#onStack = true;
    scopeIsUsed = true;
    fence.open(this);
    let value: T;
    try {
      value = scope.run(this, code);
    } finally {
      fence.close();
      this.#onStack = false;
    }
    if (this.#result !== undefined) this.#finish();
    return value;
  }

  /** Until the result is called, its code sees the time, the caller and the random values of `other`. */
  assume(other: Circumstances): () => void {
    const own = [this.circumstances, this.#random, this.clockReads] as const;
    [this.circumstances, this.#random, this.clockReads] = [other, undefined, 0];
    return () => {
      [this.circumstances, this.#random, this.clockReads] = own;
    };
  }

  /** Makes it as new, after its writes so far were undone. No handler may have seen it. */
  rewind(): void {
    this.#random = undefined;
    this.#started = false;
    this.writes = 0;
    this.databaseMs = 0;
    this.databaseCalls = 0;
  }

  /** The first answer counts. It takes effect when the code that gave it yields, as it may be inside a transaction. */
  answer(result: Outcome | Error): void {
    if (this.#result === undefined) this.#settle(result);
  }

  /** An exception overrules an answer that has not taken effect yet. */
  crash(outcome: Outcome): void {
    if (!(this.#result instanceof Error)) this.#settle(outcome);
  }

  /** A fault of this replica overrules everything. */
  fault(error: Error): void {
    if (!(this.#result instanceof Error)) this.#settle(error);
  }

  abort(): void {
    if (this.state !== "running") return;
    this.state = "aborted";
    fence.ended(this);
    if (this.#controller !== undefined) soon(this, () => this.#controller?.abort(interruption()));
    if (this.onAbort !== undefined) soon(this, this.onAbort);
  }

  assertLive(): void {
    if (this.state === "aborted") throw interruption();
    if (this.state === "finished") throw new RefusedError(`${this.method} used the database after it had answered`);
    if (this.#result instanceof Error) throw this.#result;
  }

  #settle(result: Outcome | Error): void {
    if (this.state !== "running") return;
    this.#result = result;
    if (!this.#onStack) soon(undefined, () => this.#finish());
  }

  #finish(): void {
    if (this.state !== "running" || this.#result === undefined) return;
    this.state = "finished";
    fence.ended(this);
    const result = this.#result;
    this.done(this.log === undefined || result instanceof Error ? result : { ...result, log: this.log });
  }
}
