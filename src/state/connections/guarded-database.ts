import type Database from "better-sqlite3";
import { type Plan, planScript } from "../guards/sql-plan.js";
import { currentRun, RefusedError } from "../run.js";
import type { Connection } from "./connection.js";
import { GuardedStatement } from "./guarded-statement.js";

const MAX_KEPT_PLANS = 500;
const MAX_KEPT_SQL_LENGTH = 4096;
/** Query builders prepare the same text for every call. */
const keptPlans = new Map<string, readonly Plan[]>();

function plansOf(sql: string): readonly Plan[] {
  if (typeof sql !== "string") throw new TypeError("Expected first argument to be a string");
  const run = currentRun();
  if (run !== undefined) run.usedDatabase = true;
  const kept = keptPlans.get(sql);
  if (kept !== undefined) return kept;
  const plans = planScript(sql, "handler");
  if (keptPlans.size >= MAX_KEPT_PLANS) keptPlans.clear();
  if (sql.length <= MAX_KEPT_SQL_LENGTH) keptPlans.set(sql, plans);
  return plans;
}

type Definition = "function" | "aggregate" | "table" | "defaultSafeIntegers";

/** What a `db` stands on: a connection, or the line to the process that has it. */
interface DatabaseAccess {
  /** `services` is running. */
  readonly building: boolean;
  readonly inServiceTransaction: boolean;
  statement(plan: Plan, source: string, database: object): object;
  configure(method: Definition, parameters: unknown[]): void;
}

export function databaseOver(access: DatabaseAccess): Database.Database {
  return new GuardedDatabase(access) as unknown as Database.Database;
}

export const isDatabase = (value: unknown): boolean => value instanceof GuardedDatabase;

/** The `db` that a service gets. */
export function guardedDatabase(connection: Connection): Database.Database {
  return databaseOver({
    get building() {
      return connection.building;
    },
    get inServiceTransaction() {
      return connection.inServiceTransaction;
    },
    statement: (plan, source, database) => new GuardedStatement(connection, plan, source, database),
    configure(method, parameters) {
      const { native, statefulFunctions } = connection;
      Reflect.apply(native[method], native, parameters);
      const [name, options] = parameters as [unknown, { deterministic?: boolean } | undefined];
      if (typeof name === "string" && !options?.deterministic) statefulFunctions.add(name.toLowerCase());
    },
  });
}

/** better-sqlite3's Database, without what could reach past the running request. */
class GuardedDatabase {
  // The same on every replica and thread, unlike the connection's own.
  readonly name = "eropsar";
  readonly open = true;
  readonly memory = false;
  readonly readonly = false;
  readonly #access: DatabaseAccess;
  readonly #steps: Record<"begin" | "release" | "undo", GuardedStatement>;

  constructor(access: DatabaseAccess) {
    this.#access = access;
    this.#steps = {
      begin: this.prepare("SAVEPOINT `db.transaction`"),
      release: this.prepare("RELEASE `db.transaction`"),
      undo: this.prepare("ROLLBACK TO `db.transaction`"),
    };
  }

  get inTransaction(): boolean {
    return this.#access.inServiceTransaction;
  }

  prepare(sql: string): GuardedStatement {
    const [plan, another] = plansOf(sql);
    if (plan === undefined) throw new RangeError("The supplied SQL string contains no statements");
    if (another !== undefined) throw new RangeError("The supplied SQL string contains more than one statement");
    return this.#access.statement(plan, sql, this) as GuardedStatement;
  }

  exec(sql: string): this {
    for (const plan of plansOf(sql)) {
      const statement = this.#access.statement(plan, plan.sql, this) as GuardedStatement;
      if (statement.reader) statement.all();
      else statement.run();
    }
    return this;
  }

  pragma(source: string, options?: Database.PragmaOptions): unknown {
    // A setting that is in force needs no request. TypeORM makes one while it connects, after `services` has returned.
    const [plan, another] = plansOf(`PRAGMA ${source}`);
    if (plan?.control?.verb === "nothing" && another === undefined) return options?.simple ? undefined : [];
    const statement = this.prepare(`PRAGMA ${source}`);
    return options?.simple ? statement.pluck().get() : statement.all();
  }

  transaction(body: (...parameters: unknown[]) => unknown): unknown {
    if (typeof body !== "function") throw new TypeError("Expected first argument to be a function");
    const database = this;
    const { begin, release, undo } = this.#steps;
    function transaction(this: unknown, ...parameters: unknown[]): unknown {
      begin.run();
      try {
        const result = body.apply(this, parameters);
        if (typeof (result as PromiseLike<unknown> | undefined)?.then === "function") {
          throw new TypeError("Transaction function cannot return a promise");
        }
        release.run();
        return result;
      } catch (error) {
        if (database.inTransaction) {
          undo.run();
          release.run();
        }
        throw error;
      }
    }
    const modes = { default: transaction, deferred: transaction, immediate: transaction, exclusive: transaction };
    return Object.assign(transaction, modes, { database });
  }

  function(...definition: unknown[]): this {
    return this.#configure("function", definition);
  }

  aggregate(...definition: unknown[]): this {
    return this.#configure("aggregate", definition);
  }

  table(...definition: unknown[]): this {
    return this.#configure("table", definition);
  }

  defaultSafeIntegers(...toggle: unknown[]): this {
    return this.#configure("defaultSafeIntegers", toggle);
  }

  /** The replica owns the connection. A query builder's clean-up may still call this. */
  close(): this {
    return this;
  }

  backup(): never {
    throw new RefusedError("db.backup() is not allowed: it would copy work that may be undone; use eropsar backup");
  }

  serialize(): never {
    throw new RefusedError("db.serialize() is not allowed: the file's bytes differ between replicas");
  }

  loadExtension(): never {
    throw new RefusedError("db.loadExtension() is not allowed: snapshots and digests could not read its data");
  }

  unsafeMode(): never {
    throw new RefusedError("db.unsafeMode() is not allowed");
  }

  #configure(method: Definition, parameters: unknown[]): this {
    if (!this.#access.building)
      throw new RefusedError(`call db.${method}() in services(): a rollback could not undo it`);
    this.#access.configure(method, parameters);
    return this;
  }
}
