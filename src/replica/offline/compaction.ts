import { existsSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import Database from "better-sqlite3";
import { messageOf, UserError } from "../../base/errors.js";
import { digestOf } from "../../state/scans/digest.js";
import { checkPages, namingFile, readMeta } from "../../state/state-file.js";
import type { DataDirectory } from "../../storage/data-directory.js";

const MISSING_FUNCTION = /(?:no such|unknown) function: (.+?)(?:\(\))?$/;

export function missingFunction(error: unknown): string | undefined {
  return MISSING_FUNCTION.exec(messageOf(error))?.[1];
}

/** Rewrites a stopped replica's state and log without their free pages. Returns their size before and after. */
export function compactFiles(directory: DataDirectory): { before: number; after: number } {
  const { stateFile, logFile } = directory;
  const sizes = (): number =>
    [stateFile, `${stateFile}-wal`, logFile, `${logFile}-wal`].reduce((sum, file) => sum + sizeOf(file), 0);
  const before = sizes();
  rewrite(directory, stateFile, (state, copy) => {
    readMeta(state);
    checkPages(state);
    vacuumInto(state, copy);
    // SQLite promises no rowids to a table without an INTEGER PRIMARY KEY. VACUUM INTO keeps them, and this proves it.
    if (withDatabase(copy, digestOf) === digestOf(state)) return;
    throw new UserError(`a compacted copy of ${stateFile} would differ from the other replicas; nothing was changed`);
  });
  if (existsSync(logFile)) rewrite(directory, logFile, vacuumInto);
  return { before, after: sizes() };
}

function rewrite(directory: DataDirectory, file: string, write: (db: Database.Database, copy: string) => void): void {
  const copy = join(directory.transferFolder, "compacted.db");
  try {
    withDatabase(file, (db) => write(db, copy));
  } catch (error) {
    const named = file === directory.stateFile ? namingFile(file, error) : error;
    throw named instanceof Database.SqliteError ? new UserError(`cannot compact ${file}: ${named.message}`) : named;
  }
  // The last connection to close takes that file with it.
  if (existsSync(`${file}-wal`)) throw new UserError(`another program has ${file} open; it was not changed`);
  directory.replace(file, copy);
}

/** Copies tables and indexes entry by entry, and keeps the order of the schema, which a service can read. */
export function vacuumInto(db: Database.Database, file: string): void {
  for (const named = new Set<string>(); ; ) {
    try {
      rmSync(file, { force: true });
      db.prepare("VACUUM INTO ?").run(file);
      break;
    } catch (error) {
      const name = missingFunction(error);
      if (name === undefined || named.has(name)) throw error;
      named.add(name);
      // The schema must compile, but nothing is computed, so the service's functions need only exist.
      db.function(name, { varargs: true, deterministic: true }, () => {
        throw new UserError(`copying the state would call the service's SQL function ${name}()`);
      });
    }
  }
  const objects = db.prepare("SELECT rowid, type, name FROM sqlite_schema").all();
  withDatabase(file, (copy) => {
    copy.unsafeMode().exec("PRAGMA writable_schema = ON; BEGIN; UPDATE sqlite_schema SET rowid = rowid + (1 << 32)");
    const renumber = copy.prepare("UPDATE sqlite_schema SET rowid = :rowid WHERE type = :type AND name = :name");
    for (const object of objects) renumber.run(object);
    copy.exec("COMMIT");
  });
}

export function withDatabase<T>(file: string, use: (db: Database.Database) => T, options: Database.Options = {}): T {
  const db = new Database(file, { fileMustExist: true, ...options });
  try {
    return use(db);
  } finally {
    db.close();
  }
}

function sizeOf(file: string): number {
  return statSync(file, { throwIfNoEntry: false })?.size ?? 0;
}
