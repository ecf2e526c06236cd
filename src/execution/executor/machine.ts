import type { Circumstances } from "../../state/run.js";
import type { Call, Outcome } from "../../wire/call.js";

/** Part of the reply table: the replies that one commit added. */
export interface ReplyChunk {
  /** The position of that commit. */
  readonly position: number;
  readonly data: Buffer;
}

export interface Commit {
  readonly position: number;
  readonly replies: Buffer | undefined;
  /** Chunks at or before this position are no longer needed. */
  readonly forgotten: number;
}

/** What a machine that can set a run aside offers. */
export interface KeptRuns {
  /** The run in progress has not begun, so undoing it loses nothing. */
  readonly waitsToBegin: boolean;
  /** An undone run of this request is kept, and no other has taken its place. */
  keeps(serial: number): boolean;
  /** A slow run of this method could be left where it is, and would not have to be stopped. */
  canSetAside(method: string): boolean;
  /** This request will not be run again, so nothing need be kept of its runs. */
  forget(serial: number): void;
}

/**
 * A service and its state, as the executor sees them: one run at a time, each behind a checkpoint.
 * Methods throw only for a fault of this replica, which must never become a request's result.
 */
export interface Machine {
  /** The replica has to act on a write, which it sees only after the next commit. */
  readonly wantsCommit?: boolean;
  readonly kept?: KeptRuns;
  /** A checksum of the writes that the last run to end has left; 0 for none. */
  readonly writes?: number;
  /** The last commit, with its chunks in order. Called once, before anything else. */
  load(): { readonly position: number; readonly forgotten: number; readonly chunks: Iterable<ReplyChunk> };
  /**
   * Takes a checkpoint and runs the call. `done` is called at most once, perhaps before `run` returns; an Error is
   * a local fault. After an outcome other than OK the run has left no writes, but it still counts for `undo`.
   */
  run(call: Call, circumstances: Circumstances, done: (result: Outcome | Error) => void): void;
  /** Undoes the last `runs` runs. One that is in progress counts, is aborted, and never calls `done`. */
  undo(runs: number): void;
  /** No run so far will be undone, so their checkpoints can go. No run is in progress. */
  settle(): void;
  /** Makes all runs permanent, atomically with `commit`. No run is in progress. A power cut may still lose it. */
  commit(commit: Commit): void;
}
