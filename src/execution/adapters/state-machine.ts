import { messageOf } from "../../base/errors.js";
import type { WriteConnection } from "../../state/connections/write-connection.js";
import { isLocalFault } from "../../state/faults.js";
import { type Circumstances, Run } from "../../state/run.js";
import { readMeta } from "../../state/state-file.js";
import type { SystemMethods } from "../../state/system-methods.js";
import { type Call, Code, failure, isSystemMethod, MIGRATE, type Outcome } from "../../wire/call.js";
import type { Commit, KeptRuns, Machine, ReplyChunk } from "../executor/machine.js";
import { type StateAdapter, unknownMethod } from "./adapter.js";

const NO_MESSAGE = Buffer.alloc(0);

function asError(error: unknown): Error {
  return error instanceof Error ? error : new Error(String(error));
}

/** The executor's Machine over a state file. */
export class StateMachine implements Machine {
  readonly kept: KeptRuns | undefined;
  writes = 0;
  #position = 0;
  #running: Run | undefined;

  constructor(
    private readonly connection: WriteConnection,
    private readonly adapter: StateAdapter,
    private readonly systemMethods: SystemMethods,
  ) {
    this.kept = adapter.kept;
  }

  get wantsCommit(): boolean {
    return this.connection.wantsCommit;
  }

  load(): { position: number; forgotten: number; chunks: Iterable<ReplyChunk> } {
    const { position, forgotten } = readMeta(this.connection.native);
    this.#position = position;
    const chunks = this.connection.statement("SELECT position, data FROM _eropsar_replies ORDER BY position");
    return { position, forgotten, chunks: { [Symbol.iterator]: () => chunks.iterate() as Iterator<ReplyChunk> } };
  }

  run(call: Call, circumstances: Circumstances, done: (result: Outcome | Error) => void): void {
    const run = new Run(call.method, circumstances, (result) => done(this.#end(result)));
    this.#running = run;
    this.connection.startRun(run);
    if (isSystemMethod(call.method)) run.execute(() => run.answer(this.#applySystemCall(call, circumstances)));
    else this.adapter.start(call, run);
  }

  undo(runs: number): void {
    if (this.#running !== undefined) {
      this.#running.abort();
      this.#tellAdapter();
      this.#running = undefined;
      this.connection.endRun(false);
    }
    this.connection.undo(runs);
    this.adapter.rolledBack?.();
  }

  settle(): void {
    this.connection.settle();
  }

  commit({ position, replies, forgotten }: Commit): void {
    const { connection } = this;
    connection.commit(() => {
      connection.statement("DELETE FROM _eropsar_replies WHERE position <= ?").run(forgotten);
      if (replies) connection.statement("INSERT INTO _eropsar_replies VALUES (?, ?)").run(position, replies);
      const move = connection.statement("UPDATE _eropsar_meta SET position = ?, forgotten = ? WHERE position = ?");
      // The writer of a replica that was killed lives a moment longer, and must not commit beside the next one.
      if (move.run(position, forgotten, this.#position).changes !== 1)
        throw new Error("another process wrote the state");
    });
    this.#position = position;
  }

  /** Drops whatever is not committed. */
  async close(): Promise<void> {
    this.connection.close();
    await this.adapter.close?.();
  }

  #tellAdapter(): void {
    if (this.#running !== undefined && !isSystemMethod(this.#running.method)) this.adapter.ended?.(this.#running);
  }

  #applySystemCall(call: Call, circumstances: Circumstances): Outcome {
    const method = this.systemMethods[call.method];
    if (method === undefined) throw unknownMethod(call.method);
    if (call.method === MIGRATE) this.adapter.reset();
    return method(call.messages[0] ?? NO_MESSAGE, this.connection, circumstances, call);
  }

  #end(result: Outcome | Error): Outcome | Error {
    if (result instanceof Error) return result;
    try {
      const outcome = result.code === Code.ok ? (this.#commitFailure(result) ?? result) : result;
      this.#tellAdapter();
      this.writes = outcome.code === Code.ok ? (this.#running?.writes ?? 0) : 0;
      this.#running = undefined;
      this.connection.endRun(outcome.code === Code.ok);
      if (outcome.code !== Code.ok) this.adapter.rolledBack?.();
      return outcome;
    } catch (error) {
      return asError(error);
    }
  }

  #commitFailure({ log }: Outcome): Outcome | undefined {
    try {
      this.connection.checkRun();
      return undefined;
    } catch (error) {
      if (isLocalFault(error)) throw error;
      const details = `the request's writes cannot be committed: ${messageOf(error)}`;
      return { ...failure(Code.failedPrecondition, details), ...(log && { log }) };
    }
  }
}
