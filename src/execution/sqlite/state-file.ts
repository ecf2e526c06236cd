import { randomInt } from "node:crypto";
import { statSync } from "node:fs";
import Database from "better-sqlite3";
import { messageOf, UserError } from "../../base/errors.js";
import { SYSTEM_SCHEMA } from "../system-methods.js";
import { CorruptStateError, isCorruption } from "./faults.js";

const FORMAT = 1;
/** Reading a larger file would hold up the start. Damage in it is found when the page is read, or by a digest. */
const MAX_CHECKED_BYTES = 128 * 1024 * 1024;

const SCHEMA = `
  CREATE TABLE IF NOT EXISTS _eropsar_meta (format INTEGER NOT NULL, position INTEGER NOT NULL, forgotten INTEGER NOT NULL);
  INSERT INTO _eropsar_meta SELECT ${FORMAT}, 0, 0 WHERE NOT EXISTS (SELECT 1 FROM _eropsar_meta);
  CREATE TABLE IF NOT EXISTS _eropsar_replies (position INTEGER PRIMARY KEY, data BLOB NOT NULL);
  CREATE TABLE IF NOT EXISTS _eropsar_processor (id INTEGER PRIMARY KEY CHECK (id = 1), state BLOB NOT NULL);
`;

export interface StateMeta {
  readonly format: number;
  readonly position: number;
  readonly forgotten: number;
}

export function addOwnTables(native: Database.Database): void {
  native.transaction(() => native.exec(SCHEMA + SYSTEM_SCHEMA))();
}

/** Opens the state for the executor, and makes it if it is new. */
export function openForWriting(file: string, migrations: readonly string[]): Database.Database {
  return opening(file, {}, (native) => {
    if (native.prepare("SELECT 1 FROM sqlite_schema").get() !== undefined) {
      readMeta(native);
      if (statSync(file).size <= MAX_CHECKED_BYTES) checkPages(native);
      checkMigrations(native, migrations);
    }
    native.pragma("journal_mode = WAL");
    native.pragma("synchronous = NORMAL");
    // Savepoints copy each page that a run changes; in a file that would be a system call for each.
    native.pragma("temp_store = MEMORY");
    // A checkpoint syncs twice on the executor's thread, and hot pages are copied once however often they changed.
    // The threshold varies, because replicas write the same pages and would otherwise all stop for it at once.
    native.pragma(`wal_autocheckpoint = ${randomInt(6000, 12_000)}`);
    native.pragma(`journal_size_limit = ${64 * 1024 * 1024}`);
    addOwnTables(native);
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

/** Reads every page. Throws CorruptStateError. */
export function checkPages(native: Database.Database): void {
  // Constraints and generated columns may call functions that only the service defines.
  native.pragma("ignore_check_constraints = ON");
  try {
    const verdict = native.pragma("quick_check(1)", { simple: true });
    if (verdict !== "ok") throw new CorruptStateError(String(verdict).replaceAll("\n", " "));
  } catch (error) {
    if (!/^(unknown|no such) function/.test(messageOf(error))) throw error;
  } finally {
    native.pragma("ignore_check_constraints = OFF");
  }
}

function checkMigrations(native: Database.Database, migrations: readonly string[]): void {
  const applied = native.prepare("SELECT sql FROM _eropsar_migrations ORDER BY number").pluck().all();
  const edited = applied.findIndex((sql, index) => index < migrations.length && sql !== migrations[index]);
  if (edited < 0) return;
  throw new UserError(
    `migrations[${edited}] was edited after it was applied; add a new migration instead, and restore this text: ${applied[edited]}`,
  );
}
