import type Database from "better-sqlite3";
import { RefusedError } from "../run.js";
import { isVirtual, keysOf, readSchema, type SchemaObject } from "./schema.js";
import { DATE_FUNCTIONS, MEANS_NOW } from "./sql-functions.js";
import { bare, listAt, quoted, sourceOf, type Token } from "./sql-tokens.js";

/** An expression of the schema that calls a date function. */
interface DateExpression {
  /** In the words of SQLite's own refusal. */
  readonly place: "an index" | "a generated column";
  readonly sql: string;
  /** Its own text asks for the present, whatever the row holds. */
  readonly readsClock: boolean;
}

/**
 * The first release let the schema read the clock, and what it made goes on working. This table names the objects that
 * do so and were made since. It exists only once there has been one.
 */
const HELD = "_eropsar_clock_readers";

const found = new WeakMap<SchemaObject, DateExpression[]>();

function dateExpressions(object: SchemaObject): DateExpression[] {
  const expressions = found.get(object) ?? findDateExpressions(object);
  found.set(object, expressions);
  return expressions;
}

function findDateExpressions(object: SchemaObject): DateExpression[] {
  const { type, sql, tokens } = object;
  const expressions: DateExpression[] = [];
  const add = (place: DateExpression["place"], part: readonly Token[], text = sourceOf(sql, part)): void => {
    const calls = part.flatMap(({ text: name }, at) =>
      Object.hasOwn(DATE_FUNCTIONS, name) && bare(part, at + 1) === "(" ? [asksForNow(name, part, at + 1)] : [],
    );
    if (calls.length > 0) expressions.push({ place, sql: text, readsClock: calls.includes(true) });
  };
  if (type === "index") {
    const open = tokens.findIndex((_, at) => bare(tokens, at) === "(");
    const { items, end } = listAt(tokens, open);
    const condition = tokens.slice(end + 1);
    add("an index", condition);
    for (const item of items) {
      const term = /^(asc|desc)$/.test(bare(item, item.length - 1)) ? item.slice(0, -1) : item;
      add("an index", term, `CASE WHEN ${sourceOf(sql, condition) || 1} THEN ${sourceOf(sql, term)} END`);
    }
  } else if (type === "table" && !isVirtual(object)) {
    tokens.forEach((_, at) => {
      if (bare(tokens, at) !== "as" || bare(tokens, at + 1) !== "(") return;
      add("a generated column", listAt(tokens, at + 1).items[0] ?? []);
    });
  }
  return expressions;
}

function asksForNow(name: string, tokens: readonly Token[], open: number): boolean {
  const { items } = listAt(tokens, open);
  const meansNow = ({ kind, text }: Token): boolean => kind === "string" && MEANS_NOW.test(text);
  return DATE_FUNCTIONS[name]?.some((index) => items[index]?.some(meansNow) ?? true) ?? false;
}

/** The tables and indexes whose definitions ask for the present where a value is stored. */
export function clockReaders(
  native: Database.Database,
  schema: readonly SchemaObject[] = readSchema(native),
): string[] {
  return schema
    .filter((object) => dateExpressions(object).some(({ readsClock }) => readsClock))
    .map(({ name }) => name);
}

export function holdToTheRule(native: Database.Database, names: readonly string[]): void {
  for (const name of names) {
    native.exec(`CREATE TABLE IF NOT EXISTS ${HELD} (name TEXT PRIMARY KEY) WITHOUT ROWID`);
    native.prepare(`REPLACE INTO ${HELD} VALUES (?)`).run(name);
  }
}

/**
 * Refuses the present in an index or a generated column, as SQLite does: such an index entry is never found again,
 * which reads as corruption. A CHECK stores nothing, and services of the first release rely on it there. Our date functions are not told who calls them. So once a statement has read the
 * clock, a trigger computes those expressions again for each row that it writes, with the clock forbidden.
 */
export class StoredDates {
  /** What is being computed, while the clock is forbidden. */
  #place: string | null = null;
  #clockWasRead = false;

  constructor(private readonly native: Database.Database) {
    native.function("_eropsar_clock_was_read", () => Number(this.#clockWasRead));
    native.function("_eropsar_computing", (place: string | null) => {
      this.#place = place;
    });
  }

  /** Call before and after each statement that writes. */
  reset(computesSchema = false): void {
    this.#place = computesSchema ? "an index or a generated column" : null;
    this.#clockWasRead = false;
  }

  readingClock(name: string): void {
    if (this.#place !== null) throw new RefusedError(`non-deterministic use of ${name}() in ${this.#place}`);
    this.#clockWasRead = true;
  }

  /** The objects that read the clock by the first release's leave. */
  exempt(schema: readonly SchemaObject[]): string[] {
    const readers = clockReaders(this.native, schema);
    if (readers.length === 0 || !this.native.prepare("SELECT 1 FROM sqlite_schema WHERE name = ?").get(HELD)) {
      return readers;
    }
    const held = this.native.prepare(`SELECT name FROM ${HELD}`).pluck().all();
    return readers.filter((name) => !held.includes(name));
  }

  /** By name, what follows the name in each CREATE TRIGGER. */
  triggers(schema: readonly SchemaObject[]): [string, string][] {
    const exempt = this.exempt(schema);
    return schema.flatMap((object) => {
      const checked = dateExpressions(object).filter(({ readsClock }) => !readsClock || !exempt.includes(object.name));
      const table = checked.length > 0 && schema.find(({ type, name }) => type === "table" && name === object.table);
      if (!table) return [];
      const { primary, rowid } = keysOf(this.native, table);
      const isNewRow = (rowid === undefined ? primary.map(quoted) : [rowid]).map((key) => `${key} = new.${key}`);
      const row = `FROM main.${quoted(table.name)} NOT INDEXED WHERE ${isNewRow.join(" AND ")}`;
      const steps = checked.map(({ place, sql }) => `SELECT _eropsar_computing('${place}'); SELECT ${sql} ${row};`);
      const action = `WHEN _eropsar_clock_was_read() BEGIN ${steps.join(" ")} SELECT _eropsar_computing(NULL); END`;
      return ["INSERT", "UPDATE"].map((event): [string, string] => [
        `dates_${event}_${object.name}`,
        `AFTER ${event} ON main.${quoted(table.name)} ${action}`,
      ]);
    });
  }
}
