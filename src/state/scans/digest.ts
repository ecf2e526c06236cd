import { createHash } from "node:crypto";
import type Database from "better-sqlite3";
import { bytes, text, uint, Writer } from "../../base/codec.js";
import { type ColumnRow, pragmaRows, type TableRow } from "../guards/pragma.js";
import { rowidName, tableNames } from "../guards/schema.js";
import { quoted } from "../guards/sql-tokens.js";

/** Where replies are cut into chunks depends on when a replica committed. */
const UNHASHED_TABLES = new Set(["_eropsar_meta", "_eropsar_replies"]);
/** So may the layout of a full-text index. Its documents are hashed. */
const INDEX_SEGMENTS = /_(data|idx|segments|segdir|stat)$/;
const FLUSH_BYTES = 48 * 1024;

/** SHA-256 of what the state holds, whatever its pages look like. `progress` is called now and then, and may throw. */
export function digestOf(native: Database.Database, progress: () => void = () => {}): string {
  const hash = createHash("sha256");
  const out = new Writer();
  const addRows = (name: string, query: string): void => {
    let isFirst = true;
    for (const row of native.prepare<[], unknown[]>(query).raw().safeIntegers().iterate()) {
      // An empty table adds nothing, so a newer eropsar with one more table of its own still agrees.
      if (isFirst) writeValue(out, name, TABLE);
      isFirst = false;
      for (const value of row) writeValue(out, value, TEXT);
      if (out.length < FLUSH_BYTES) continue;
      hash.update(out.buffer.subarray(0, out.length));
      out.length = 0;
      progress();
    }
  };
  addRows("", "SELECT type, name, sql FROM sqlite_schema WHERE tbl_name NOT GLOB '_eropsar_*' ORDER BY type, name");
  const tables = new Map(pragmaRows<TableRow>(native, "table_list").map((table) => [table.name, table]));
  for (const name of tableNames(native)) {
    const table = tables.get(name) as TableRow;
    const hashed = table.type === "shadow" ? !INDEX_SEGMENTS.test(table.name) : table.type === "table";
    if (hashed && !UNHASHED_TABLES.has(table.name)) addRows(table.name, queryOf(native, table));
  }
  return hash.update(out.buffer.subarray(0, out.length)).digest("hex");
}

function queryOf(native: Database.Database, table: TableRow): string {
  // table_info leaves out generated columns, which may need the service's functions.
  const columns = pragmaRows<ColumnRow>(native, "table_info", table.name);
  const names = columns.map(({ name }) => quoted(name));
  const rowid = rowidName(columns);
  const from = `FROM main.${quoted(table.name)} NOT INDEXED`;
  if (!table.wr && rowid !== undefined) return `SELECT ${rowid}, ${names} ${from} ORDER BY ${rowid}`;
  const key = columns.filter(({ pk }) => pk > 0).sort((a, b) => a.pk - b.pk);
  return `SELECT ${names} ${from} ORDER BY ${key.length > 0 ? key.map(({ name }) => quoted(name)) : names}`;
}

const [NULL, INTEGER, REAL, TEXT, BLOB, TABLE] = [0, 1, 2, 3, 4, 5] as const;

function writeValue(out: Writer, value: unknown, textTag: number): void {
  if (value === null) {
    uint.write(out, NULL);
  } else if (typeof value === "string") {
    uint.write(out, textTag);
    text.write(out, value);
  } else if (typeof value === "bigint" || typeof value === "number") {
    uint.write(out, typeof value === "bigint" ? INTEGER : REAL);
    out.reserve(8);
    if (typeof value === "bigint") out.length = out.buffer.writeBigInt64LE(value, out.length);
    else out.length = out.buffer.writeDoubleLE(value, out.length);
  } else {
    uint.write(out, BLOB);
    bytes.write(out, value as Buffer);
  }
}
