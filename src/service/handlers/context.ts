import { RefusedError, type Run } from "../../state/run.js";
import { type HandlerLog, handlerLog } from "./log.js";

/** `call.context`. All but the signal is equal on every replica and in every re-run. */
export interface CallContext {
  /** Aborted when the run is interrupted. Nothing it does after that counts. */
  readonly signal: AbortSignal;
  /** When the group ordered the request, in milliseconds since 1970. */
  readonly now: number;
  /** Like Math.random(), and unguessable to clients. */
  random(): number;
  uuid(): string;
  /** Empty for an anonymous caller. */
  readonly clientId: string;
  /** Empty when the caller gave none. */
  readonly requestId: string;
  readonly priority: number;
  /** Writes to the entry replica's log, once the request is stable. */
  readonly log: HandlerLog;
  /** Records one of the module's `effects` with the request's writes, and returns its idempotency key. */
  effect(name: string, payload?: unknown): string;
  /** Starts a workflow with the request's writes, now or later. False if an open one has the key. */
  startWorkflow(method: string, request?: object, options?: { key?: string; afterMs?: number }): boolean;
  /** False if no open workflow has the key. */
  cancelWorkflow(key: string): boolean;
  /** Gives a value to the workflow that waits for this name, or to the next that does within a day. */
  sendSignal(name: string, value?: unknown): void;
}

export class RunContext {
  readonly now: number;
  readonly clientId: string;
  readonly priority: number;
  readonly #run: Run;
  #log: HandlerLog | undefined;
  // Arrows, so that a handler can destructure them.
  readonly random = (): number => this.#run.random.fraction();
  readonly uuid = (): string => this.#run.random.uuid();

  constructor(
    run: Run,
    readonly requestId: string,
  ) {
    this.#run = run;
    this.now = run.circumstances.time;
    this.clientId = run.circumstances.clientId;
    this.priority = run.circumstances.priority;
  }

  get signal(): AbortSignal {
    return this.#run.signal;
  }

  get log(): HandlerLog {
    this.#log ??= handlerLog(this.#run);
    return this.#log;
  }

  /** Adds a method of a feature to every context. */
  static extend(name: string): void {
    Object.defineProperty(RunContext.prototype, name, {
      configurable: true,
      get(this: RunContext) {
        const run = this.#run;
        return (...parameters: unknown[]): unknown => {
          if (!run.callExtension) throw new RefusedError(`context.${name} goes with services, not with a processor`);
          run.assertLive();
          return run.callExtension(run, name, parameters);
        };
      },
    });
  }
}
