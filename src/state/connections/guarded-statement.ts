import type Database from "better-sqlite3";
import type { Plan } from "../guards/sql-plan.js";
import { fence } from "../run.js";
import type { Connection } from "./connection.js";

type Native = Database.Statement<unknown[]>;

/** better-sqlite3's Statement, usable only by the run that holds the connection. */
export class GuardedStatement {
  readonly #connection: Connection;
  readonly #plan: Plan;
  #native: Native | undefined;
  #writes = false;
  #bound: unknown[] | undefined;
  /** What was asked of the statement before it could be compiled. */
  #settings: ((native: Native) => void)[] = [];

  constructor(
    connection: Connection,
    plan: Plan,
    readonly source: string,
    readonly database: object,
  ) {
    this.#connection = connection;
    this.#plan = plan;
    try {
      if (plan.control === undefined) this.#compiled();
    } catch (error) {
      if (!connection.migrationsPending || !connection.building) throw error;
    }
  }

  get reader(): boolean {
    return this.#plan.control === undefined && this.#compiled().reader;
  }

  get readonly(): boolean {
    return this.#plan.control !== undefined || this.#compiled().readonly;
  }

  get busy(): boolean {
    return this.#native?.busy ?? false;
  }

  run(...parameters: unknown[]): Database.RunResult {
    return (this.#execute("run", parameters) ?? { changes: 0, lastInsertRowid: 0 }) as Database.RunResult;
  }

  get(...parameters: unknown[]): unknown {
    return this.#execute("get", parameters);
  }

  all(...parameters: unknown[]): unknown[] {
    return (this.#execute("all", parameters) ?? []) as unknown[];
  }

  iterate(...parameters: unknown[]): IterableIterator<unknown> {
    return (this.#execute("iterate", parameters) ?? [].values()) as IterableIterator<unknown>;
  }

  columns(): Database.ColumnDefinition[] {
    const native = this.#compiled();
    return inDatabase(() => native.columns());
  }

  bind(...parameters: unknown[]): this {
    this.#bound ??= parameters;
    return this.#set((native) => native.bind(...parameters));
  }

  pluck(...toggle: [boolean?]): this {
    return this.#set((native) => native.pluck(...toggle));
  }

  expand(...toggle: [boolean?]): this {
    return this.#set((native) => native.expand(...toggle));
  }

  raw(...toggle: [boolean?]): this {
    return this.#set((native) => native.raw(...toggle));
  }

  safeIntegers(...toggle: [boolean?]): this {
    return this.#set((native) => native.safeIntegers(...toggle));
  }

  #set(setting: (native: Native) => void): this {
    const native = this.#native;
    if (native === undefined) this.#settings.push(setting);
    else inDatabase(() => setting(native));
    return this;
  }

  #compiled(): Native {
    if (this.#native !== undefined) return this.#native;
    fence.enterDatabase();
    try {
      const native = this.#connection.native.prepare(this.#plan.sql);
      for (const setting of this.#settings) setting(native);
      this.#writes = !native.readonly;
      this.#native = native;
      return native;
    } catch (error) {
      throw this.#connection.failed(error);
    } finally {
      fence.leaveDatabase();
    }
  }

  #execute(how: "run" | "get" | "all" | "iterate", parameters: unknown[]): unknown {
    const connection = this.#connection;
    connection.enter();
    try {
      if (this.#plan.control !== undefined) return connection.control(this.#plan.control);
      const native = this.#compiled();
      connection.before(this.#plan, this.#writes, how === "iterate");
      if (!this.#writes) return this.#call(native, how, parameters);
      const result = connection.writing(this.#plan, () => this.#call(native, how, parameters));
      connection.wrote(this.#plan.sql, this.#bound ?? parameters);
      return result;
    } catch (error) {
      throw connection.failed(error);
    } finally {
      connection.leave();
    }
  }

  #call(native: Native, how: "run" | "get" | "all" | "iterate", parameters: unknown[]): unknown {
    if (how === "get") return native.get(...parameters);
    if (how === "all") return native.all(...parameters);
    if (how === "iterate") {
      return guardIterator(
        this.#connection,
        native.iterate(...parameters),
        this,
        this.#writes ? this.#plan : undefined,
      );
    }
    const result = native.run(...parameters);
    if (this.#writes) this.#connection.sawRowid(result.lastInsertRowid);
    else result.lastInsertRowid = 0;
    return result;
  }
}

/** `write` is the plan of a statement with RETURNING, which makes all its changes before it gives its first row. */
function guardIterator(connection: Connection, rows: Iterator<unknown>, statement: object, write?: Plan): object {
  let unwritten = write;
  connection.opened(rows);
  return {
    statement,
    [Symbol.iterator](): object {
      return this;
    },
    next(): IteratorResult<unknown> {
      connection.enter();
      try {
        const plan = unwritten;
        unwritten = undefined;
        const row = plan === undefined ? rows.next() : connection.writing(plan, () => rows.next());
        if (row.done) connection.closed(rows);
        return row;
      } catch (error) {
        throw connection.failed(error);
      } finally {
        connection.leave();
      }
    },
    return(): IteratorResult<unknown> {
      inDatabase(() => {
        rows.return?.();
        connection.closed(rows);
      });
      return { done: true, value: undefined };
    },
  };
}

function inDatabase<T>(action: () => T): T {
  fence.enterDatabase();
  try {
    return action();
  } finally {
    fence.leaveDatabase();
  }
}
