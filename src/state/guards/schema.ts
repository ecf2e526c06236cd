import type Database from "better-sqlite3";
import { type ColumnRow, pragmaRows } from "./pragma.js";
import { bare, quoted, type Token, tokenize } from "./sql-tokens.js";

/** A table, index or trigger of the service. */
export interface SchemaObject {
  readonly type: string;
  readonly name: string;
  /** The table that it is, or belongs to. */
  readonly table: string;
  readonly sql: string;
  readonly tokens: readonly Token[];
  /** The tables that its foreign keys refer to, in lower case. */
  readonly parents: readonly string[];
}

export const ROWID_NAMES: readonly string[] = ["rowid", "_rowid_", "oid"];

/** A name for the rowid that no column has taken. */
export function rowidName(columns: readonly ColumnRow[]): string | undefined {
  return ROWID_NAMES.find((alias) => columns.every(({ name }) => name.toLowerCase() !== alias));
}

/** Ours too, in the order of their bytes. */
export function tableNames(native: Database.Database): string[] {
  return native.prepare<[], string>("SELECT name FROM sqlite_schema WHERE type = 'table' ORDER BY name").pluck().all();
}

/** `earlier` saves cutting the same texts again. */
export function readSchema(native: Database.Database, earlier: readonly SchemaObject[] = []): SchemaObject[] {
  const known = new Map(earlier.map((object) => [object.sql, object]));
  const objects = native.prepare<[], Omit<SchemaObject, "tokens" | "parents">>(`
    SELECT type, name, tbl_name AS "table", sql FROM main.sqlite_schema
    WHERE sql NOT NULL AND type <> 'view' AND tbl_name NOT GLOB '_eropsar_*' ORDER BY rowid`);
  return objects.all().map((object) => known.get(object.sql) ?? { ...object, ...parse(object.sql) });
}

function parse(sql: string): Pick<SchemaObject, "tokens" | "parents"> {
  const tokens = tokenize(sql);
  return { tokens, parents: tokens.filter((_, at) => bare(tokens, at - 1) === "references").map(({ text }) => text) };
}

export function hasKeyword({ tokens }: SchemaObject, keyword: string): boolean {
  return tokens.some(({ kind, text }) => kind === "word" && text === keyword);
}

export function isVirtual({ tokens }: SchemaObject): boolean {
  return bare(tokens, 1) === "virtual";
}

/** Of a virtual table. */
export function moduleOf(table: SchemaObject): string | undefined {
  const using = table.tokens.findIndex((_, at) => bare(table.tokens, at) === "using");
  return isVirtual(table) ? table.tokens[using + 1]?.text : undefined;
}

interface TableKeys {
  /** The columns of the primary key. */
  readonly primary: readonly string[];
  /** A name for the rowid that no column hides, quoted. Undefined for a table WITHOUT ROWID. */
  readonly rowid: string | undefined;
}

const knownKeys = new WeakMap<SchemaObject, TableKeys>();

export function keysOf(native: Database.Database, table: SchemaObject): TableKeys {
  const keys = knownKeys.get(table) ?? readKeys(native, table);
  knownKeys.set(table, keys);
  return keys;
}

function readKeys(native: Database.Database, { name, tokens }: SchemaObject): TableKeys {
  const columns = pragmaRows<ColumnRow>(native, "table_xinfo", name);
  const primary = columns.filter(({ pk }) => pk > 0).map((column) => column.name);
  if (tokens.some((_, at) => bare(tokens, at) === "without" && bare(tokens, at + 1) === "rowid")) {
    return { primary, rowid: undefined };
  }
  return { primary, rowid: quoted(rowidName(columns) ?? primary[0] ?? "rowid") };
}
