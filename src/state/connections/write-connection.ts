import Database from "better-sqlite3";
import { assert } from "../../base/errors.js";
import { isLocalFault } from "../faults.js";
import { ForeignKeys } from "../guards/foreign-keys.js";
import { HiddenCounters } from "../guards/hidden-counters.js";
import { SchemaGuards } from "../guards/schema-guards.js";
import { type Author, type Plan, planScript, readsCounters } from "../guards/sql-plan.js";
import { tokenize } from "../guards/sql-tokens.js";
import { RefusedError, type Run } from "../run.js";
import { Connection } from "./connection.js";

const SETTLE_RUNS = 16;

/** The one writer: a transaction from commit to commit, with a savepoint for each run that writes. */
export class WriteConnection extends Connection {
  /** A run since the last commit has written something that the replica acts on once it is committed. */
  wantsCommit = false;
  readonly #counters: HiddenCounters;
  readonly #keys: ForeignKeys;
  readonly #guards: SchemaGuards;
  readonly #statements = new Map<string, Database.Statement>();
  readonly #takeCheckpoint: Database.Statement;
  /** For each run that may still be undone, whether it holds a savepoint. */
  #checkpoints: boolean[] = [];
  #hasCheckpoint = false;
  #hasOuterSavepoint = false;
  #inTransaction = false;
  #holdsSettledRuns = false;
  #rowidIsZero = false;
  // This only ever turns on. It adds work that no request can observe, so it need not follow rollbacks.
  #countersAreRead = false;

  constructor(native: Database.Database) {
    super(native);
    this.#counters = new HiddenCounters(native);
    this.#keys = new ForeignKeys(native, this.#counters);
    this.#guards = new SchemaGuards(native);
    this.#takeCheckpoint = native.prepare("SAVEPOINT run");
    for (const sql of native.prepare("SELECT sql FROM sqlite_schema WHERE sql NOT NULL").pluck().all() as string[]) {
      this.#keys.sawDefinition(sql);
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
    if (!this.#keys.enforced) this.#enforceKeys(true);
    this.run = run;
    this.#hasCheckpoint = false;
  }

  /** Throws if the run could not be committed. */
  checkRun(): void {
    this.closeIterators();
    this.#guards.checkRun();
    this.#keys.checkDrops();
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
    this.#keys.endRun();
    this.#guards.endRun();
    this.#checkpoints.push(this.#hasCheckpoint && keep);
    this.#hasCheckpoint = false;
  }

  /** Starts a part of the run that is kept or undone by itself. `checkRun` tells whether it may be kept. */
  startPart(): void {
    this.statement("SAVEPOINT part").run();
  }

  endPart(keep: boolean): void {
    this.closeIterators();
    if (!keep) {
      this.statement("ROLLBACK TO part").run();
      this.#guards.rolledBack();
    }
    this.statement("RELEASE part").run();
    this.savepoints.length = 0;
    this.#keys.endRun();
    this.#guards.endRun();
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
    this.#holdsSettledRuns ||= this.#checkpoints.includes(true);
    this.#checkpoints = [];
  }

  /** Commits all runs together with what `write` adds. */
  commit(write: () => void): void {
    this.#begin();
    write();
    this.statement("COMMIT").run();
    this.#guards.transactionEnded();
    this.#inTransaction = false;
    this.#hasOuterSavepoint = false;
    this.#holdsSettledRuns = false;
    this.#rowidIsZero = false;
    this.#checkpoints = [];
    this.wantsCommit = false;
  }

  /** Lets our own code write as part of the run. */
  writable(): this {
    this.#checkpoint(false);
    this.#rowidIsZero = false;
    return this;
  }

  /** Runs a migration as the whole of a run, which must be the first since the last commit. */
  migrate(sql: string, author: "migration" | "released"): void {
    const plans = planScript(sql, author);
    if (author === "migration") this.defineFunctions();
    try {
      this.#runMigration(plans, author);
    } catch (error) {
      const isFull = error instanceof Database.SqliteError && error.code === "SQLITE_FULL" && author === "migration";
      const cause = (isFull && this.#refusalBehindFullDisk(plans)) || error;
      throw this.failed(plans.some(({ dropsTable }) => dropsTable) ? this.#keys.withRebuildHint(cause) : cause);
    }
    this.#guards.setAuthor("handler");
  }

  #runMigration(plans: readonly Plan[], guardedAs: Author): void {
    const verbs = plans.map(({ control }) => control?.verb);
    // For the whole script: drizzle-kit switches them on again after the first of several rebuilds.
    if (verbs.includes("keys-off")) this.#enforceKeys(false);
    if (verbs.includes("keys-off") || verbs.includes("defer-keys")) this.#keys.checkByScan();
    this.#checkpoint(true);
    this.#guards.setAuthor(guardedAs);
    for (const plan of plans) {
      if (plan.control !== undefined) {
        this.control(plan.control);
      } else {
        this.before(plan, true, false);
        this.writing(plan, () => this.native.exec(plan.sql));
      }
    }
    this.#keys.scan();
    this.checkRun();
  }

  /** AUTOINCREMENT reports its last rowid as a full disk. Another try, under a handler's stricter guard, tells which. */
  #refusalBehindFullDisk(plans: readonly Plan[]): RefusedError | undefined {
    if (this.#holdsWork) return undefined;
    this.#inTransaction = this.native.inTransaction;
    this.#hasCheckpoint = false;
    this.savepoints.length = 0;
    this.#guards.rolledBack();
    this.#endEmptyTransaction();
    this.#keys.endRun();
    try {
      this.#runMigration(plans, "handler");
    } catch (error) {
      if (error instanceof RefusedError) return error;
    }
    return undefined;
  }

  before(plan: Plan, writes: boolean, iterates: boolean): void {
    if (this.building) {
      if (writes) throw new RefusedError("services() must not write to the database; put that in a migration");
      return;
    }
    this.#countersAreRead ||= plan.readsCounters;
    if (plan.changesSchema) this.#keys.sawDefinition(plan.sql);
    // No savepoint can be taken once an iterator is open.
    if (writes || iterates || this.#countersAreRead) this.#checkpoint(!writes || plan.changesSchema);
    if (writes) this.#rowidIsZero = false;
  }

  override writing<T>(plan: Plan, statement: () => T): T {
    const guards = this.#guards;
    const dropped = guards.author === "released" ? undefined : plan.dropsTable;
    const children = dropped === undefined ? [] : this.#keys.changedByDrop(dropped);
    guards.before(plan);
    let result: T;
    try {
      result = statement();
    } catch (thrown) {
      const error = guards.explained(thrown);
      // OR FAIL keeps a part of the statement's work.
      if (!isLocalFault(error) && this.native.inTransaction) guards.after(plan);
      throw error;
    }
    guards.after(plan);
    guards.finishFullTextCommand(plan);
    if (dropped !== undefined) this.#keys.dropped(dropped, children);
    return result;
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
    if (verb === "ROLLBACK TO") this.#guards.rolledBack();
  }

  protected override checkDeferredKeys(): void {
    if (this.#hasCheckpoint) this.#keys.checkDeferred();
  }

  protected override deferKeys(on: boolean): void {
    if (this.building) return;
    if (on) this.#checkpoint(true);
    this.#keys.defer(on);
  }

  protected override readingClock(dateFunction: string): void {
    this.#guards.dates.readingClock(dateFunction);
  }

  get #holdsWork(): boolean {
    return this.#holdsSettledRuns || this.#checkpoints.includes(true);
  }

  /** SQLite ignores the switch inside a transaction. */
  #enforceKeys(on: boolean): void {
    assert(!this.#holdsWork, "a migration has a transaction to itself");
    this.#endEmptyTransaction();
    this.#keys.enforce(on);
  }

  #endEmptyTransaction(): void {
    if (this.#inTransaction) this.statement("ROLLBACK").run();
    this.#inTransaction = false;
    this.#hasOuterSavepoint = false;
    this.#rowidIsZero = false;
    this.#guards.transactionEnded();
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
    this.#guards.rolledBack();
    // A full-text table whose creation was undone stays in the transaction, and could fail its COMMIT.
    if (this.#guards.holdsSchemaChange && !this.#holdsWork) this.#endEmptyTransaction();
  }
}
