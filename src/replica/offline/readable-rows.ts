import Database from "better-sqlite3";
import { isCorruption } from "../../state/faults.js";
import { quoted } from "../../state/guards/sql-tokens.js";

const FIRST_ROWID = -(2n ** 63n);
const LAST_ROWID = 2n ** 63n - 1n;

interface Scan {
  /** The first value of the last row that it read. */
  readonly last: unknown;
  /** It met no damage. */
  readonly ended: boolean;
}

/** Copies what can be read of a damaged table, with the rowids, into its namesake in `target`. */
export function copyReadableRows(
  source: Database.Database,
  target: Database.Database,
  table: string,
): { rows: number; whole: boolean } {
  const columns = target
    .prepare<[string], { name: string; pk: number }>("SELECT * FROM pragma_table_info(?)")
    .all(table);
  const aliases = target.prepare("SELECT wr FROM pragma_table_list(?)").pluck().get(table)
    ? []
    : ["rowid", "_rowid_", "oid"];
  const rowid = aliases.find((alias) => columns.every(({ name }) => name.toLowerCase() !== alias));
  const names = [...(rowid ? [rowid] : []), ...columns.map(({ name }) => quoted(name))];
  const insert = target.prepare(`INSERT OR IGNORE INTO ${quoted(table)} (${names}) VALUES (${names.map(() => "?")})`);
  let [rows, whole] = [0, true];

  const scan = (clauses: string, ...values: unknown[]): Scan => {
    const query = source.prepare<unknown[], unknown[]>(`SELECT ${names} FROM ${quoted(table)} NOT INDEXED ${clauses}`);
    let last: unknown;
    try {
      for (const row of query
        .raw()
        .safeIntegers()
        .iterate(...values)) {
        last = row[0];
        if (store(insert, row)) rows++;
        else whole = false;
      }
      return { last, ended: true };
    } catch (error) {
      if (!isCorruption(error)) throw error;
      whole = false;
      return { last, ended: false };
    }
  };

  target.transaction(() => {
    if (rowid !== undefined) return scanAroundDamage(scan, rowid);
    const key = columns.filter(({ pk }) => pk > 0).sort((a, b) => a.pk - b.pk);
    if (!scan("").ended && key.length > 0) scan(`ORDER BY ${key.map(({ name }) => `${quoted(name)} DESC`)}`);
  })();
  return { rows, whole };
}

/** A damaged page may read as rows that the table cannot hold. */
function store(insert: Database.Statement, row: unknown[]): boolean {
  try {
    return insert.run(row).changes > 0;
  } catch (error) {
    if (error instanceof Database.SqliteError && /^SQLITE_(CONSTRAINT|MISMATCH)/.test(error.code)) return false;
    throw error;
  }
}

/** Past each damaged page it leaps further and further until it can read again, and then reads back to the damage. */
function scanAroundDamage(scan: (clauses: string, from: bigint) => Scan, rowid: string): void {
  for (let [from, leap] = [FIRST_ROWID, 0n]; from <= LAST_ROWID; from += leap) {
    const { last, ended } = scan(`WHERE ${rowid} >= ? ORDER BY ${rowid}`, from);
    const advanced = typeof last === "bigint" && last >= from;
    if (leap > 0n && (advanced || ended)) scan(`WHERE ${rowid} < ? ORDER BY ${rowid} DESC`, from);
    if (ended) return;
    leap = advanced ? 1n : leap + leap / 4n + 1n;
    if (advanced) from = last;
    else if (from === FIRST_ROWID) from = 0n;
  }
}
