import type Database from "better-sqlite3";
import type { Plan } from "../guards/sql-plan.js";
import { RefusedError, type Run } from "../run.js";
import { Connection } from "./connection.js";

/** For methods without side effects: each run sees one commit from start to end. */
export class ReadConnection extends Connection {
  readonly #begin: Database.Statement;
  readonly #end: Database.Statement;

  constructor(native: Database.Database) {
    super(native);
    this.#begin = native.prepare("BEGIN");
    this.#end = native.prepare("ROLLBACK");
  }

  /** Runs share a snapshot until `release`, which saves each of them the file locks. */
  startRun(run: Run): void {
    if (!this.native.inTransaction) this.#begin.run();
    this.run = run;
  }

  endRun(): void {
    this.closeIterators();
    this.savepoints.length = 0;
    this.run = undefined;
  }

  release(): void {
    if (this.native.inTransaction) this.#end.run();
  }

  before(_plan: Plan, writes: boolean): void {
    if (!writes) return;
    throw new RefusedError(`${this.run?.method} is marked NO_SIDE_EFFECTS, so it must not write to the database`);
  }
}

/** For local methods, which run at any time: each statement sees this replica's last commit. */
export class LocalConnection extends Connection {
  before(_plan: Plan, writes: boolean): void {
    if (writes) throw new RefusedError("a local method must not write to the database");
  }

  /** Local calls overlap, so one's transaction must not be in another's way. */
  override control(): void {}

  protected override admit(): void {}
}
