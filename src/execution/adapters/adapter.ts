import type { Run } from "../../state/run.js";
import type { Call } from "../../wire/call.js";

/**
 * One kind of service and its state. Whatever it keeps goes into the state file as part of the run,
 * so checkpoints, commits, snapshots and digests are the same for every kind.
 */
export interface StateAdapter {
  /** Starts the call, and answers through `run`. An exception is a fault of this replica. */
  start(call: Call, run: Run): void;
  readonly waitsToBegin?: boolean;
  /** The run has finished or was aborted. The connection does not know yet. */
  ended?(run: Run): void;
  keeps?(serial: number): boolean;
  canSetAside?(method: string): boolean;
  /** Nothing that is kept of this request will be needed. */
  forget?(serial: number): void;
  /** The state file has gone back to before some runs, so a copy of the state elsewhere is out of date. */
  rolledBack(): void;
  /** The schema has changed, so the service's objects must be made anew. */
  reset(): void;
  close(): unknown;
}

export function unknownMethod(method: string): Error {
  return new Error(`the group ordered a call of ${method}, which this replica's code does not have; upgrade it`);
}
