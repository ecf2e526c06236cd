import Database from "better-sqlite3";
import { RefusedError } from "../run.js";
import { pragmaRows } from "./pragma.js";
import { ROWID_LIMIT, RowidWatches, rowidTriggers, type Watch } from "./rowid-limit.js";
import { moduleOf, readSchema, type SchemaObject } from "./schema.js";
import { isReplaced } from "./sql-functions.js";
import type { Author, Plan } from "./sql-plan.js";
import { bare, quoted } from "./sql-tokens.js";
import { clockReaders, holdToTheRule, StoredDates } from "./stored-dates.js";

const NO_WATCHES: readonly Watch[] = [];

/**
 * Keeps out the rows that would stop or split the group: the present in an index, and rowids near the largest.
 * Its triggers are temporary, so the file stays as the service made it, and they are rolled back with the schema.
 */
export class SchemaGuards {
  author: Author = "handler";
  /** The open transaction has changed the schema, whether or not that was undone. */
  holdsSchemaChange = false;
  readonly dates: StoredDates;
  #schema: readonly SchemaObject[] = [];
  /** Undefined when the schema may have changed. */
  #watches: RowidWatches | undefined;
  #clockReadersBefore: readonly string[] = [];
  /** Fails the run even if the handler catches it, because the statement's work may have stayed. */
  #refusal: Error | undefined;

  constructor(private readonly native: Database.Database) {
    this.dates = new StoredDates(native);
    native.function("_eropsar_refuse_rowid", (table: string) => this.#refuseRowid(table));
    this.#setTriggers();
  }

  /** Call inside the run's checkpoint. */
  setAuthor(author: Author): void {
    this.author = author;
    this.#setTriggers();
  }

  before(plan: Plan): void {
    this.checkRun();
    if (plan.changesSchema) {
      this.holdsSchemaChange = true;
      this.#clockReadersBefore = clockReaders(this.native, this.#currentSchema());
      // ALTER TABLE would refuse to drop a column that one of them names.
      if (plan.computesSchema && /^alter/i.test(plan.sql)) this.#setTriggers([]);
    }
    for (const { table, inserts, autoincrement, isFull } of this.#watchesOf(plan)) {
      if (autoincrement && inserts && isFull.get() === 1) this.#refuseRowid(table);
    }
    this.dates.reset(plan.computesSchema && this.author !== "released");
  }

  /** Call whether the statement failed or not. */
  after(plan: Plan): void {
    this.dates.reset();
    if (plan.changesSchema) {
      this.#watches = undefined;
      const readers = this.author === "released" ? [] : clockReaders(this.native, this.#currentSchema());
      const added = readers.filter((name) => !this.#clockReadersBefore.includes(name));
      holdToTheRule(this.native, added);
      this.#setTriggers();
    }
    for (const { table, inserts, autoincrement, isFull } of this.#watchesOf(plan)) {
      // An UPDATE that lowers a stored rowid leaves the count as it was.
      const hasTrigger = autoincrement && !inserts && this.author === "handler";
      if (!hasTrigger && isFull.get() === 1) this.#refuseRowid(table);
    }
  }

  /**
   * After a command such as 'optimize', FTS3 and FTS4 put off a look at their settings until the COMMIT, which fails
   * if the table is gone by then. A flush makes them look now.
   */
  finishFullTextCommand({ targets: [target] }: Plan): void {
    if (target?.verb !== "insert" || !target.sets.includes(target.table)) return;
    const table = this.#currentSchema().find(({ name }) => name.toLowerCase() === target.table);
    if (table === undefined || !/^fts[34]$/.test(moduleOf(table) ?? "")) return;
    this.native.exec(`INSERT INTO main.${quoted(table.name)} (${quoted(table.name)}) VALUES ('flush')`);
  }

  /** An index on a value that has changed by itself loses its entries on every replica alike. That is no fault. */
  explained(error: unknown): unknown {
    this.dates.reset();
    if (!(error instanceof Database.SqliteError) || error.code !== "SQLITE_CORRUPT_INDEX") return error;
    const schema = this.#currentSchema();
    const causes = [
      ...this.dates.exempt(schema).map((name) => `${name} reads the clock, so drop that index`),
      ...callersOfService(this.native, schema).map((name) => `a function in ${name} has changed, so REINDEX it`),
    ];
    if (causes.length === 0) return error;
    this.#refusal = new RefusedError(`an index no longer matches its table: ${causes.join("; or ")}`);
    return this.#refusal;
  }

  checkRun(): void {
    if (this.#refusal !== undefined) throw this.#refusal;
  }

  /** A migration that failed has been rolled back, with the triggers that it set. */
  endRun(): void {
    this.author = "handler";
    this.#refusal = undefined;
    this.dates.reset();
  }

  rolledBack(): void {
    if (this.holdsSchemaChange) this.#watches = undefined;
  }

  transactionEnded(): void {
    this.holdsSchemaChange = false;
  }

  #refuseRowid(table: string): never {
    this.#refusal = new RefusedError(`the rowids of ${table} must stay below ${ROWID_LIMIT}`);
    throw this.#refusal;
  }

  #currentSchema(): readonly SchemaObject[] {
    if (this.#watches === undefined) {
      this.#schema = readSchema(this.native, this.#schema);
      this.#watches = new RowidWatches(this.native, this.#schema);
    }
    return this.#schema;
  }

  #watchesOf(plan: Plan): readonly Watch[] {
    if (plan.targets.length === 0 || this.author === "released") return NO_WATCHES;
    this.#currentSchema();
    return this.#watches?.of(plan) ?? NO_WATCHES;
  }

  #wantedTriggers(): [string, string][] {
    if (this.author === "released") return [];
    const schema = this.#currentSchema();
    // Any trigger makes INSERT ... SELECT hold all its rows in memory, and a migration may copy a large table.
    return [...this.dates.triggers(schema), ...(this.author === "handler" ? rowidTriggers(this.native, schema) : [])];
  }

  #setTriggers(wanted = this.#wantedTriggers()): void {
    const missing = new Set(wanted.map(([name, rest]) => `TRIGGER ${quoted(`_eropsar_${name}`)} ${rest}`));
    const present = this.native.prepare<[], { name: string; sql: string }>(
      "SELECT name, sql FROM sqlite_temp_schema WHERE type = 'trigger'",
    );
    for (const { name, sql } of present.all()) {
      if (!missing.delete(sql.slice("CREATE ".length))) this.native.exec(`DROP TRIGGER temp.${quoted(name)}`);
    }
    for (const definition of missing) this.native.exec(`CREATE TEMP ${definition}`);
  }
}

/** The tables and indexes that call a function from db.function(). */
function callersOfService(native: Database.Database, schema: readonly SchemaObject[]): string[] {
  const functions = pragmaRows<{ name: string; builtin: number }>(native, "function_list");
  const added = functions.flatMap(({ name, builtin }) => (builtin ? [] : [name.toLowerCase()]));
  const isOfService = (name: string): boolean => added.includes(name) && !isReplaced(name);
  const calls = ({ tokens }: SchemaObject): boolean =>
    tokens.some(({ text }, at) => bare(tokens, at + 1) === "(" && isOfService(text));
  return schema.filter((object) => object.type !== "trigger" && calls(object)).map(({ name }) => name);
}
