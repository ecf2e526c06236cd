import { closeSync, fdatasync, fsyncSync, openSync } from "node:fs";
import type Database from "better-sqlite3";

/** SQLite's own threshold. */
const CHECKPOINT_PAGES = 1000;
/** A file that is written over syncs faster than one that grows, so only a larger one is cut back. */
const KEPT_PAGES = 4096;

type Done = (error: Error | null) => void;

/**
 * Makes the commits of a SQLite file in WAL mode durable, and checkpoints them, with every sync on the thread pool.
 * SQLite would make the same syncs in the same order, but on the thread that sends heartbeats.
 */
export class WriteAhead {
  readonly #wal: number;
  readonly #main: number;
  readonly #pages: Database.Statement<[], { log: number }>;
  #writes = 0;
  #syncs = 0;
  /** The descriptor whose sync a checkpoint waits for. A write before its end could tear the file. */
  #awaited: number | undefined;

  constructor(private readonly db: Database.Database) {
    db.pragma("wal_autocheckpoint = 0");
    this.#pages = db.prepare("PRAGMA wal_checkpoint(NOOP)");
    this.#wal = openSync(`${db.name}-wal`, "r+");
    this.#main = openSync(db.name, "r+");
  }

  /** A write would now have to wait for the disk. */
  get checkpointing(): boolean {
    return this.#awaited !== undefined;
  }

  /** Call before each write. */
  writing(): void {
    this.#writes++;
    if (this.#awaited !== undefined) fsyncSync(this.#awaited);
    this.#awaited = undefined;
  }

  /** `done` is not called once the database is closed. */
  sync(done: Done): void {
    const writes = this.#writes;
    const steps = this.#steps();
    const next = (error: Error | null): void => {
      this.#awaited = undefined;
      let descriptor: number | undefined;
      try {
        // A checkpoint must copy nothing that is not synced.
        if (error === null && writes === this.#writes) descriptor = steps.next().value;
      } catch (fault) {
        error = fault as Error;
      }
      if (descriptor === undefined) done(error);
      else this.#syncFile(descriptor, next);
    };
    this.#syncFile(this.#wal, next);
  }

  syncNow(): void {
    fsyncSync(this.#wal);
  }

  /** Closes the database too. */
  close(): void {
    try {
      this.writing();
    } finally {
      this.db.close();
      this.#release();
    }
  }

  /** A checkpoint, if one is due. It yields each descriptor that must be synced before it goes on. */
  *#steps(): Generator<number, undefined> {
    const pages = this.#pages.get()?.log ?? 0;
    if (pages < CHECKPOINT_PAGES) return;
    yield this.#change(this.#main, "PRAGMA wal_checkpoint(PASSIVE)");
    // Starts the file again with one page. Of several, a later one could reach the disk before the new header,
    // and what is left of the old pages would then be replayed over newer ones.
    const restart = `PRAGMA user_version = ${this.db.pragma("user_version", { simple: true })}`;
    yield this.#change(this.#wal, pages > KEPT_PAGES ? "PRAGMA wal_checkpoint(TRUNCATE)" : restart);
    if (pages > KEPT_PAGES) yield this.#change(this.#wal, restart);
  }

  #change(descriptor: number, sql: string): number {
    this.#awaited = descriptor;
    this.db.pragma("synchronous = OFF");
    try {
      this.db.exec(sql);
    } finally {
      this.db.pragma("synchronous = NORMAL");
    }
    return descriptor;
  }

  #syncFile(descriptor: number, done: Done): void {
    this.#syncs++;
    fdatasync(descriptor, (error) => {
      this.#syncs--;
      if (this.db.open) done(error);
      else this.#release();
    });
  }

  #release(): void {
    if (this.#syncs === 0) for (const descriptor of [this.#wal, this.#main]) closeSync(descriptor);
  }
}
