import Database from "better-sqlite3";
import { isLocalFault } from "../faults.js";
import { replaceSqlFunctions } from "../guards/sql-functions.js";
import type { Control, Plan } from "../guards/sql-plan.js";
import { fence, liveCaller, RefusedError, type Run } from "../run.js";
import { withWrite } from "./write-checksum.js";

/** Decides who may use a SQLite connection now: one run at a time, and the `services` factory while it runs. */
export abstract class Connection {
  /** The factory is running. It may read, and define functions. */
  building = false;
  /** The state lacks some of the service's migrations, so a statement may not compile yet. */
  migrationsPending = false;
  /** Makes the service's own SQL functions known, for a migration that uses them. */
  defineFunctions: () => void = () => {};
  /** The SQL functions of the service that are not declared deterministic, in lower case. */
  readonly statefulFunctions = new Set<string>();
  protected run: Run | undefined;
  /** The service's own open savepoints, outermost first. BEGIN has no name. */
  protected readonly savepoints: (string | undefined)[] = [];
  readonly #iterators = new Set<Iterator<unknown>>();

  constructor(readonly native: Database.Database) {
    replaceSqlFunctions(native, { running: () => this.run, readingClock: (name) => this.readingClock(name) });
  }

  get inServiceTransaction(): boolean {
    return this.savepoints.length > 0;
  }

  /** Throws unless the calling code may run SQL. `leave` must follow. */
  enter(): void {
    if (!this.building) this.admit();
    fence.enterDatabase();
  }

  leave(): void {
    fence.leaveDatabase();
  }

  /** Call between `enter` and `leave`, before a statement runs. */
  abstract before(plan: Plan, writes: boolean, iterates: boolean): void;

  /** Runs a statement that writes, after `before`. */
  writing<T>(_plan: Plan, statement: () => T): T {
    return statement();
  }

  /** Call after each write that succeeded, with all that decides what it wrote. */
  wrote(sql: string, parameters: readonly unknown[]): void {
    if (this.run !== undefined) this.run.writes = withWrite(this.run.writes, sql, parameters);
  }

  /** Call after a statement that has told what last_insert_rowid() is now. */
  sawRowid(_rowid: number | bigint): void {}

  /** A fault ends the run at once, so that it makes no difference whether the handler catches the error. */
  failed(error: unknown): unknown {
    if (isLocalFault(error)) this.run?.fault(error);
    return error;
  }

  opened(iterator: Iterator<unknown>): void {
    this.#iterators.add(iterator);
  }

  closed(iterator: Iterator<unknown>): void {
    this.#iterators.delete(iterator);
  }

  closeIterators(): void {
    if (this.#iterators.size === 0) return;
    for (const iterator of this.#iterators) iterator.return?.();
    this.#iterators.clear();
  }

  /** Carries out the service's transaction control as SQLite would if the request had the connection to itself. */
  control(control: Control): void {
    const { savepoints } = this;
    if (control.verb === "nothing" || control.verb === "keys-off") return;
    if (control.verb === "defer-keys" || control.verb === "undefer-keys") {
      this.deferKeys(control.verb === "defer-keys");
      return;
    }
    if (control.verb === "begin" || control.verb === "savepoint") {
      if (control.verb === "begin" && savepoints.length > 0)
        throw misuse("cannot start a transaction within a transaction");
      this.savepoint("SAVEPOINT", savepoints.length);
      savepoints.push("name" in control ? control.name : undefined);
      return;
    }
    const depth = "name" in control ? savepoints.lastIndexOf(control.name) : 0;
    if ("name" in control && depth < 0) throw misuse(`no such savepoint: ${control.name}`);
    if (savepoints.length === 0) throw misuse(`cannot ${control.verb} - no transaction is active`);
    if (control.verb === "rollback" || control.verb === "rollback-to") this.savepoint("ROLLBACK TO", depth);
    else if (depth === 0) this.checkDeferredKeys();
    if (control.verb !== "rollback-to") this.savepoint("RELEASE", depth);
    savepoints.length = control.verb === "rollback-to" ? depth + 1 : depth;
    if (savepoints.length === 0) this.deferKeys(false);
  }

  close(): void {
    this.run?.abort();
    this.closeIterators();
    this.native.close();
  }

  protected admit(): void {
    if (liveCaller() !== this.run) throw new RefusedError("this database handle belongs to another call of services()");
    if (this.run?.barred !== undefined) throw new RefusedError(this.run.barred);
  }

  protected savepoint(_verb: "SAVEPOINT" | "RELEASE" | "ROLLBACK TO", _depth: number): void {}

  protected checkDeferredKeys(): void {}

  protected deferKeys(_on: boolean): void {}

  protected readingClock(_dateFunction: string): void {}
}

function misuse(message: string): Error {
  return new Database.SqliteError(message, "SQLITE_ERROR");
}
