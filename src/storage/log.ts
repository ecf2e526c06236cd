import type { Stored, StoreRecord } from "../agreement/messages.js";
import type { Decision } from "../scheduling/decision.js";
import type { Checkpoint } from "../scheduling/schedule.js";

/** A replica's durable record. Any method may throw, and the replica then stops. */
export interface Log {
  /** The first instance that `read` can return. */
  readonly oldest: number;
  load(): Stored<Decision> & { readonly checkpoint: Checkpoint | undefined };
  /** Writes all of the records or none. A power cut can undo it until a later `sync` is done. */
  write(records: readonly StoreRecord<Decision>[]): void;
  sync(done: () => void): void;
  /** Decisions from `first` on, up to `last` or to a few megabytes. Empty when `first` is gone. */
  read(first: number, last: number): Decision[];
  /** Stores the checkpoint, and may drop decisions that it covers, but tries to keep those from `neededFrom` on. */
  compact(checkpoint: Checkpoint, neededFrom: number): void;
}
