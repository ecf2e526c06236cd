import Database from "better-sqlite3";
import { RefusedError, type Run } from "../handlers/run.js";
import { Connection } from "./connection.js";
import { HiddenCounters } from "./hidden-counters.js";
import { type Plan, planScript, readsCounters } from "./sql-plan.js";
import { tokenize } from "./sql-tokens.js";

const SETTLE_RUNS = 16;

/** The one writer: a transaction from commit to commit, with a savepoint for each run that writes. */
export class WriteConnection extends Connection {
  /** A run since the last commit has made an effect due. */
  holdsEffects = false;
  readonly #counters: HiddenCounters;
  readonly #statements = new Map<string, Database.Statement>();
  readonly #takeCheckpoint: Database.Statement;
  /** For each run that may still be undone, whether it holds a savepoint. */
  #checkpoints: boolean[] = [];
  #hasCheckpoint = false;
  #hasOuterSavepoint = false;
  #inTransaction = false;
  #rowidIsZero = false;
  // These two only ever turn on. They add work that no request can observe, so they need not follow rollbacks.
  #hasDeferredKeys = false;
  #countersAreRead = false;

  constructor(native: Database.Database) {
    super(native);
    this.#counters = new HiddenCounters(native);
    this.#takeCheckpoint = native.prepare("SAVEPOINT run");
    for (const sql of native.prepare("SELECT sql FROM sqlite_schema WHERE sql NOT NULL").pluck().all() as string[]) {
      this.#hasDeferredKeys ||= /deferred/i.test(sql);
      this.#countersAreRead ||= readsCounters(tokenize(sql));
    }
  }

  /** A statement of our own, prepared once. */
  statement(sql: string): Database.Statement {
    let statement = this.#statements.get(sql);
    if (statement === undefined) {
      // The service may have changed the connection's default.
      statement = this.native.prepare(sql).safeIntegers(false);
      this.#statements.set(sql, statement);
    }
    return statement;
  }

  startRun(run: Run): void {
    this.run = run;
    this.#hasCheckpoint = false;
  }

  /** Throws SQLite's constraint error if the run could not be committed. */
  checkRun(): void {
    this.closeIterators();
    this.checkDeferredKeys();
  }

  endRun(keep: boolean): void {
    this.closeIterators();
    this.run = undefined;
    if (this.#hasCheckpoint) {
      this.#assertTransaction();
      if (!keep) this.#rollBack(1);
      else if (this.savepoints.length > 0) this.savepoint("RELEASE", 0);
    }
    if (this.savepoints.length > 0) this.savepoints.length = 0;
    this.#checkpoints.push(this.#hasCheckpoint && keep);
    this.#hasCheckpoint = false;
  }

  /** Undoes the last `runs` runs, all of which have ended. */
  undo(runs: number): void {
    this.#rollBack(this.#checkpoints.splice(-runs).filter(Boolean).length);
  }

  /** Drops the checkpoints, as every write costs more for each one that is open. */
  settle(): void {
    if (this.#checkpoints.length < SETTLE_RUNS) return;
    if (this.#hasOuterSavepoint) this.statement("RELEASE runs").run();
    this.#hasOuterSavepoint = false;
    this.#checkpoints = [];
  }

  /** Commits all runs together with what `write` adds. */
  commit(write: () => void): void {
    this.#begin();
    write();
    this.statement("COMMIT").run();
    this.#inTransaction = false;
    this.#hasOuterSavepoint = false;
    this.#rowidIsZero = false;
    this.#checkpoints = [];
    this.holdsEffects = false;
  }

  /** Lets our own code write as part of the run. */
  writable(): this {
    this.#checkpoint(false);
    this.#rowidIsZero = false;
    return this;
  }

  /** Runs a migration as part of the run. */
  migrate(sql: string): void {
    this.defineFunctions();
    for (const plan of planScript(sql, "migration")) {
      if (plan.control !== undefined) {
        this.control(plan.control);
      } else {
        this.before(plan, true, false);
        this.native.exec(plan.sql);
      }
    }
  }

  before(plan: Plan, writes: boolean, iterates: boolean): void {
    if (this.building) {
      if (writes) throw new RefusedError("services() must not write to the database; put that in a migration");
      return;
    }
    this.#countersAreRead ||= plan.readsCounters;
    if (plan.changesSchema) this.#hasDeferredKeys ||= /deferred/i.test(plan.sql);
    // No savepoint can be taken once an iterator is open.
    if (writes || iterates || this.#countersAreRead) this.#checkpoint(!writes || plan.changesSchema);
    if (writes) this.#rowidIsZero = false;
  }

  override sawRowid(rowid: number | bigint): void {
    this.#rowidIsZero = rowid === 0;
  }

  override failed(error: unknown): unknown {
    if (this.#inTransaction && this.native.open && !this.native.inTransaction && error instanceof Error) {
      this.run?.fault(error);
    }
    return super.failed(error);
  }

  protected override savepoint(verb: "SAVEPOINT" | "RELEASE" | "ROLLBACK TO", depth: number): void {
    if (this.building) return;
    if (verb === "SAVEPOINT") this.#checkpoint(true);
    this.statement(`${verb} service${depth}`).run();
  }

  protected override checkDeferredKeys(): void {
    if (this.#hasDeferredKeys && this.#hasCheckpoint && this.#counters.hasDeferredViolations()) {
      throw new Database.SqliteError("FOREIGN KEY constraint failed", "SQLITE_CONSTRAINT_FOREIGNKEY");
    }
  }

  /** Also hides the counters that earlier runs left, because a rollback or a restart changes them. */
  #checkpoint(keepsChanges: boolean): void {
    this.#begin();
    if (this.#hasCheckpoint) return;
    if (!this.#hasOuterSavepoint) this.statement("SAVEPOINT runs").run();
    this.#hasOuterSavepoint = true;
    this.#takeCheckpoint.run();
    this.#hasCheckpoint = true;
    if (!this.#rowidIsZero) this.#counters.resetLastInsertRowid();
    if (keepsChanges || this.#countersAreRead) this.#counters.resetChanges();
    this.#rowidIsZero = true;
  }

  #begin(): void {
    if (this.#inTransaction) {
      this.#assertTransaction();
    } else {
      this.statement("BEGIN IMMEDIATE").run();
      this.#inTransaction = true;
    }
  }

  /** Some I/O errors end the transaction, and a later write would then commit by itself. */
  #assertTransaction(): void {
    if (!this.native.inTransaction) throw new Database.SqliteError("SQLite ended the transaction", "SQLITE_IOERR");
  }

  #rollBack(checkpoints: number): void {
    for (let left = checkpoints; left > 0; left--) {
      if (left === 1) this.statement("ROLLBACK TO run").run();
      this.statement("RELEASE run").run();
    }
  }
}
