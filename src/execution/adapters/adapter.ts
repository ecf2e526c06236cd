import type { WriteConnection } from "../../state/connections/write-connection.js";
import type { Run } from "../../state/run.js";
import type { Call } from "../../wire/call.js";
import type { KeptRuns } from "../executor/machine.js";

/**
 * One kind of service and its state. Whatever it keeps goes into the state file as part of the run,
 * so checkpoints, commits, snapshots and digests are the same for every kind.
 */
export interface StateAdapter {
  /** Starts the call, and answers through `run`. An exception is a fault of this replica. */
  start(call: Call, run: Run): void;
  readonly kept?: KeptRuns;
  /** The run has finished or was aborted. The connection does not know yet. */
  ended?(run: Run): void;
  /** The state file has gone back to before some runs, so a copy of the state elsewhere is out of date. */
  rolledBack?(): void;
  /** The schema has changed, so the service's objects must be made anew. */
  reset(): void;
  close?(): unknown;
}

export function unknownMethod(method: string): Error {
  return new Error(`the group ordered a call of ${method}, which this replica's code does not have; upgrade it`);
}

/** A processor's state as one value in the state file. */
export class SavedState {
  #last: Buffer | undefined;

  constructor(private readonly connection: WriteConnection) {}

  /** Undefined until a request has succeeded. */
  load(): Buffer | undefined {
    const state = this.connection.statement("SELECT state FROM _eropsar_processor").pluck().get() as Buffer | undefined;
    this.#last = state && Buffer.from(state);
    return state;
  }

  /** As part of the running request. */
  save(state: Buffer): void {
    if (this.#last?.equals(state)) return;
    this.connection.writable().statement("REPLACE INTO _eropsar_processor VALUES (1, ?)").run(state);
    this.connection.wrote("state", [state]);
    this.#last = state;
  }
}
