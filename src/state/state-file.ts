import { randomInt } from "node:crypto";
import { statSync } from "node:fs";
import Database from "better-sqlite3";
import { messageOf, UserError } from "../base/errors.js";
import { CorruptStateError, isCorruption, isLocalFault } from "./faults.js";
import { quoted } from "./guards/sql-tokens.js";

const FORMAT = 1;
/** Reading a larger file would hold up the start. Damage in it is found when the page is read, or by a digest. */
const MAX_CHECKED_BYTES = 128 * 1024 * 1024;

const SCHEMA = `
  CREATE TABLE IF NOT EXISTS _eropsar_meta (format INTEGER NOT NULL, position INTEGER NOT NULL, forgotten INTEGER NOT NULL);
  INSERT INTO _eropsar_meta SELECT ${FORMAT}, 0, 0 WHERE NOT EXISTS (SELECT 1 FROM _eropsar_meta);
  CREATE TABLE IF NOT EXISTS _eropsar_replies (position INTEGER PRIMARY KEY, data BLOB NOT NULL);
  CREATE TABLE IF NOT EXISTS _eropsar_processor (id INTEGER PRIMARY KEY CHECK (id = 1), state BLOB NOT NULL);
  CREATE TABLE IF NOT EXISTS _eropsar_migrations (number INTEGER PRIMARY KEY, sql TEXT NOT NULL);
`;

interface StateMeta {
  readonly format: number;
  readonly position: number;
  readonly forgotten: number;
}

export interface Migrations {
  readonly migrations: readonly string[];
  /** Their files, if they come from a folder. */
  readonly migrationNames?: readonly string[];
}

/** What a state is made of: the tables of the features, and the service's migrations. */
export interface StateSchema extends Migrations {
  readonly featureTables: string;
}

export function addOwnTables(native: Database.Database, featureTables: string): void {
  native.transaction(() => native.exec(SCHEMA + featureTables))();
}

/** Opens the state for the executor, and makes it if it is new. Its pages are not read if it was `checked` a moment ago. */
export function openForWriting(file: string, schema: StateSchema, checked = false): Database.Database {
  return opening(file, {}, (native) => {
    if (native.prepare("SELECT 1 FROM sqlite_schema").get() !== undefined) {
      readMeta(native);
      if (!checked && statSync(file).size <= MAX_CHECKED_BYTES) checkPages(native);
      checkMigrations(native, schema);
    }
    native.pragma("journal_mode = WAL");
    native.pragma("synchronous = NORMAL");
    // On macOS a plain sync leaves the pages in the drive's cache, while the log is trimmed as if they were safe.
    native.pragma("checkpoint_fullfsync = ON");
    // Savepoints copy each page that a run changes; in a file that would be a system call for each.
    native.pragma("temp_store = MEMORY");
    // A checkpoint syncs twice on the executor's thread, and hot pages are copied once however often they changed.
    // The threshold varies, because replicas write the same pages and would otherwise all stop for it at once.
    native.pragma(`wal_autocheckpoint = ${randomInt(6000, 12_000)}`);
    native.pragma(`journal_size_limit = ${64 * 1024 * 1024}`);
    addOwnTables(native, schema.featureTables);
  });
}

export function openForReading(file: string): Database.Database {
  return opening(file, { readonly: true }, (native) => {
    readMeta(native);
    native.pragma("cache_size = -8000");
  });
}

function opening(file: string, options: Database.Options, setUp: (native: Database.Database) => void) {
  let native: Database.Database | undefined;
  try {
    native = new Database(file, options);
    setUp(native);
    return native;
  } catch (error) {
    native?.close();
    throw namingFile(file, error);
  }
}

export function namingFile(file: string, error: unknown): unknown {
  if (!isCorruption(error)) return error;
  return new CorruptStateError(`the state file ${file} is corrupt: ${messageOf(error)}`, { cause: error });
}

export function readMeta(native: Database.Database): StateMeta {
  if (native.prepare("SELECT 1 FROM sqlite_schema WHERE name = '_eropsar_meta'").get() === undefined) {
    throw new UserError(`${native.name} is not a state file of eropsar`);
  }
  const meta = native.prepare<[], StateMeta>("SELECT * FROM _eropsar_meta").safeIntegers(false).get();
  if (meta === undefined) throw new CorruptStateError("it has no position");
  if (meta.format > FORMAT) {
    throw new UserError(`${native.name} has format ${meta.format}, and this eropsar reads up to ${FORMAT}; upgrade it`);
  }
  return meta;
}

export function countMigrations(native: Database.Database): number {
  return Number(native.prepare("SELECT count(*) FROM _eropsar_migrations").pluck().get());
}

/** Reads every page. Throws CorruptStateError, but never for what a service's own SQL can bring about. */
export function checkPages(native: Database.Database): void {
  // Constraints may call functions that only the service defines.
  native.pragma("ignore_check_constraints = ON");
  try {
    const verdict = quickCheck(native, "1");
    if (verdict === "ok") return;
    if (verdict?.startsWith("*** in database")) throw new CorruptStateError(verdict);
    // The check also compares a full-text index with its content, which it may lack or lag. So ask again about each
    // table that has pages; those of a virtual table are in its shadow tables.
    const tables = native.prepare<[], string>("SELECT name FROM sqlite_schema WHERE type = 'table' AND rootpage > 0");
    for (const table of tables.pluck().all()) {
      const ofTable = quickCheck(native, quoted(table)) ?? walkPages(native, table);
      if (ofTable !== "ok") throw new CorruptStateError(ofTable);
    }
  } finally {
    native.pragma("ignore_check_constraints = OFF");
  }
}

/** Undefined if the check cannot run here, as when a generated column calls a function of the service. */
function quickCheck(native: Database.Database, argument: string): string | undefined {
  try {
    return String(native.pragma(`quick_check(${argument})`, { simple: true })).replaceAll("\n", " ");
  } catch (error) {
    if (isLocalFault(error)) throw error;
    return undefined;
  }
}

function walkPages(native: Database.Database, table: string): string {
  // Under a name of ours, since a table of the service can take its own.
  native.exec("CREATE VIRTUAL TABLE temp._eropsar_pages USING dbstat(main)");
  try {
    const damaged = native.prepare<[string], number>(`SELECT pageno FROM main.sqlite_schema AS object
      JOIN _eropsar_pages USING (name) WHERE tbl_name = ? AND pagetype = 'corrupted'`);
    const page = damaged.pluck().get(table);
    return page === undefined ? "ok" : `page ${page} of ${table} is damaged`;
  } finally {
    native.exec("DROP TABLE temp._eropsar_pages");
  }
}

/** Without what Git and editors change by themselves: line ends, a byte-order mark, and space at the end. */
function asWritten(sql: string): string {
  return sql.replace(/\r\n?/g, "\n").trim();
}

function checkMigrations(native: Database.Database, { migrations, migrationNames }: Migrations): void {
  const applied = native.prepare<[], string>("SELECT sql FROM _eropsar_migrations ORDER BY number").pluck().all();
  const edited = applied.findIndex((sql, index) => asWritten(sql) !== asWritten(migrations[index] ?? sql));
  if (edited < 0) return;
  if (migrationNames !== undefined) {
    const [name, text] = [migrationNames[edited], asWritten(applied[edited] ?? "")];
    const moved = migrationNames[migrations.findIndex((sql, index) => index > edited && asWritten(sql) === text)];
    throw new UserError(
      moved === undefined
        ? `the migration ${name} is not the one that was applied in its place, which was edited or removed; add a new migration instead, and restore this text: ${text}`
        : `the migration ${name} comes before ${moved}, which is already applied; make it again, so that it comes last`,
    );
  }
  throw new UserError(
    `migrations[${edited}] was edited after it was applied; add a new migration instead, and restore this text: ${applied[edited]}`,
  );
}
