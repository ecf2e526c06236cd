import type { StoreRecord } from "../agreement/messages.js";
import type { Decision } from "../scheduling/decision.js";
import type { Log } from "../storage/log.js";

type LogRecord = StoreRecord<Decision>;
type Action = () => void;

/**
 * The one rule of durability: nothing leaves the replica until everything stored before it is synced. Records that
 * arrive during a sync share the next one.
 */
export class Outbox {
  #records: LogRecord[] = [];
  #afterRecords: Action[] = [];
  #afterSync: Action[] | undefined;
  #syncStartedAt = 0;
  #closed = false;

  constructor(
    private readonly log: Log,
    private readonly synced: () => void,
  ) {}

  store(record: LogRecord): void {
    this.#records.push(record);
  }

  whenDurable(action: Action): void {
    if (this.#records.length > 0) this.#afterRecords.push(action);
    else if (this.#afterSync) this.#afterSync.push(action);
    else action();
  }

  /** How long the disk has been busy with the sync in progress. */
  syncingMs(now: number): number {
    return this.#afterSync ? now - this.#syncStartedAt : 0;
  }

  flush(now: number): void {
    if (this.#afterSync || this.#records.length === 0) return;
    const actions = this.#afterRecords;
    this.log.write(this.#records);
    this.#records = [];
    this.#afterRecords = [];
    this.#afterSync = actions;
    this.#syncStartedAt = now;
    this.log.sync(() => {
      // An action may add another, which must run after those that were here first.
      for (const action of actions) if (!this.#closed) action();
      this.#afterSync = undefined;
      this.synced();
    });
  }

  /** Drops whatever still waits for the disk. */
  close(): void {
    this.#closed = true;
  }
}
