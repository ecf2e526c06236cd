import { describeFault, isCorruption } from "../../state/faults.js";
import type { Circumstances } from "../../state/run.js";
import type { Call, Outcome } from "../../wire/call.js";

export interface Job extends Circumstances {
  /** An encoded Call. */
  readonly body: Buffer;
}

/** The method is part of it, so that leave to call one method is no way to the stored replies of another. */
export interface RequestName {
  readonly clientId: string;
  readonly requestId: string;
  readonly method: string;
  /** Their checksum. */
  readonly messages: number;
}

/** A request was stopped by force. If that could happen again, it starts only after it has been next for `quietMs`. */
export interface BackOff {
  readonly type: "backOff";
  readonly serial: number;
  readonly quietMs: number;
  readonly inDatabase: boolean;
}

/** From the scheduler to the executor. */
export type Command =
  /** History from position `from` on is now `serials`. `jobs` has those that the replaced part did not hold. */
  | {
      readonly type: "history";
      readonly version: number;
      readonly from: number;
      readonly serials: readonly number[];
      readonly jobs: readonly Job[];
    }
  /** The last positions up to `position` are stable only with these `results`. The executor stops at one that differs. */
  | { readonly type: "stable"; readonly position: number; readonly results?: readonly number[] }
  /** A reader of this priority waits for a commit that includes `position`. */
  | { readonly type: "commit"; readonly position: number; readonly priority: number }
  /** The digest at this position has its own view of the state, so commits may follow. */
  | { readonly type: "digestStarted"; readonly position: number }
  | BackOff
  /** Asks for a stored reply of a stable request. */
  | ({ readonly type: "recall"; readonly query: number } & RequestName);

/** A resumed request goes on where it was. A repeated one starts from its beginning. */
export type Rerun = "resumed" | "repeated";

/** From the executor to the scheduler, in order. */
export type Report =
  /** `reply` is an encoded Reply. `version` is that of the last history command seen. */
  | {
      readonly type: "executed";
      readonly version: number;
      readonly position: number;
      readonly reply: Buffer;
      /** A checksum of the writes that it has left; 0 for none. */
      readonly writes: number;
      /** How long the run took, in whole microseconds. */
      readonly runMicros: number;
      readonly log?: readonly string[];
    }
  /** A request that was undone has its turn again. */
  | { readonly type: "rerun"; readonly serial: number; readonly priority: number; readonly how: Rerun }
  | { readonly type: "committed"; readonly position: number }
  /** It would commit now, and can do nothing until it hears that `position` is stable. */
  | { readonly type: "paused"; readonly position: number }
  /** Said once of each method. */
  | { readonly type: "usedNetwork"; readonly method: string }
  /** Under `eropsar dev`, two runs of one call had different results. Said once of each method. */
  | { readonly type: "unrepeatable"; readonly method: string }
  /** The commit at this position waits for its digest to start. */
  | { readonly type: "digestDue"; readonly position: number }
  /** The state's digest, taken at an eropsar:digest request. It follows the commit at that position. */
  | { readonly type: "digest"; readonly position: number; readonly digest: string }
  | {
      readonly type: "recalled";
      readonly query: number;
      readonly reply: Buffer | undefined;
      readonly forgotten: number;
    }
  /** The executor has ended for a fault of this replica. A corrupt state can be fetched again from a peer. */
  | { readonly type: "fault"; readonly message: string; readonly corrupt: boolean }
  /**
   * The executor was killed because some code would not stop: that of request `serial`, or what one that has answered
   * left running. A new executor starts from `position`, and has heard no command.
   */
  | {
      readonly type: "restarted";
      readonly position: number;
      readonly serial: number | undefined;
      readonly inDatabase: boolean;
    }
  /** The executor's process or backend has ended, while running `serial` if that is known. */
  | { readonly type: "crashed"; readonly message: string; readonly serial: number | undefined };

/** An executor, wherever it lives. */
export interface ExecutorLink {
  /** The position of the state's last commit when the executor started. */
  readonly position: number;
  /** Never reports before it returns. */
  send(commands: readonly Command[]): void;
}

/** Runs methods without side effects on committed state, beside the executor. */
export interface Readers {
  /** The run sees at least every commit reported before this call. Returns a function that abandons it. */
  read(call: Call, circumstances: Circumstances, done: (result: Outcome | Error) => void): () => void;
}

/** The backend of a sidecar has ended. A new execution starts it again. */
export class BackendEndedError extends Error {
  override readonly name = "BackendEndedError";
}

export function faultReport(error: unknown, serial?: number): Report {
  if (error instanceof BackendEndedError) return { type: "crashed", message: error.message, serial };
  return { type: "fault", message: describeFault(error), corrupt: isCorruption(error) };
}
