import type Database from "better-sqlite3";
import { quoted } from "./sql-tokens.js";

/** The rows of a pragma. Its table-valued function would not do: a table of the service can take that name. */
export function pragmaRows<Row>(native: Database.Database, pragma: string, table?: string): Row[] {
  const argument = table === undefined ? "" : `(${quoted(table)})`;
  return native.prepare<[], Row>(`PRAGMA main.${pragma}${argument}`).safeIntegers(false).all();
}

export interface ColumnRow {
  readonly name: string;
  /** Its place in the primary key, from 1, or 0. */
  readonly pk: number;
}

export interface TableRow {
  readonly name: string;
  readonly type: string;
  /** 1 if it is WITHOUT ROWID. */
  readonly wr: number;
}
