import { closeSync, existsSync, fsyncSync, openSync, renameSync, rmSync } from "node:fs";
import Database from "better-sqlite3";
import { messageOf, UserError } from "../base/errors.js";
import { withoutRollbackClauses } from "./guards/sql-plan.js";
import { tokenize } from "./guards/sql-tokens.js";
import { clockReaders, holdToTheRule } from "./guards/stored-dates.js";
import { addOwnTables, checkPages, type StateSchema } from "./state-file.js";

/** Makes a state at position 0 from a copy of a user's SQLite file. The service's migrations will run on top of it. */
export async function importState(
  existingFile: string,
  stateFile: string,
  { featureTables }: StateSchema,
): Promise<void> {
  if (existsSync(stateFile)) throw new UserError(`${stateFile} exists already; only a new replica can import a state`);
  if (!existsSync(existingFile)) throw new UserError(`the initial state ${existingFile} does not exist`);
  const partial = `${stateFile}.importing`;
  try {
    rmSync(partial, { force: true });
    const source = new Database(existingFile, { readonly: true });
    await source.backup(partial).finally(() => source.close());
    adopt(partial, featureTables);
    const descriptor = openSync(partial, "r+");
    fsyncSync(descriptor);
    closeSync(descriptor);
    renameSync(partial, stateFile);
  } catch (error) {
    rmSync(partial, { force: true });
    throw new UserError(`cannot import ${existingFile}: ${messageOf(error)}`, { cause: error });
  }
}

function adopt(file: string, featureTables: string): void {
  const native = new Database(file);
  try {
    native.pragma("journal_mode = DELETE");
    checkPages(native);
    const schema = native
      .prepare<[], { rowid: number; name: string; sql: string }>(
        "SELECT rowid, * FROM sqlite_schema WHERE sql NOT NULL",
      )
      .all();
    if (schema.some(({ name }) => name.toLowerCase().startsWith("_eropsar_"))) {
      throw new Error("it is a state file of eropsar already; use eropsar restore");
    }
    // A row that breaks a foreign key could later cancel out a request's own violation in SQLite's count.
    const broken = native.prepare<[], { table: string; parent: string }>("PRAGMA foreign_key_check").get();
    if (broken) throw new Error(`a row of ${broken.table} refers to a missing row of ${broken.parent}`);
    addOwnTables(native, featureTables);
    holdToTheRule(native, clockReaders(native));
    native.unsafeMode().pragma("writable_schema = ON");
    const rewrite = native.prepare("UPDATE sqlite_schema SET sql = ? WHERE rowid = ?");
    for (const { rowid, sql } of schema) {
      if (/rollback/i.test(sql)) rewrite.run(withoutRollbackClauses(sql, tokenize(sql)), rowid);
    }
  } finally {
    native.close();
  }
}
