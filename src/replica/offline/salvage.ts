import { copyFileSync, existsSync } from "node:fs";
import { join } from "node:path";
import Database from "better-sqlite3";
import { messageOf, UserError } from "../../base/errors.js";
import { defineFunctions } from "../../service/build-handlers.js";
import { type LoadedModule, readModule } from "../../service/read-module.js";
import { LocalConnection } from "../../state/connections/read-connection.js";
import { isCorruption, isLocalFault } from "../../state/faults.js";
import { type ColumnRow, pragmaRows, type TableRow } from "../../state/guards/pragma.js";
import { rowidName } from "../../state/guards/schema.js";
import { quoted } from "../../state/guards/sql-tokens.js";
import { checkPages, namingFile, readMeta } from "../../state/state-file.js";
import type { DataDirectory } from "../../storage/data-directory.js";
import { FEATURES } from "../featured-service.js";
import { missingFunction, vacuumInto, withDatabase } from "./compaction.js";

const SEQUENCES = "sqlite_sequence";

interface Salvage {
  /** A sound state with all that could be read. */
  readonly file: string;
  /** What it lacks, or has had mended. */
  readonly findings: readonly string[];
}

interface SchemaObject {
  readonly type: string;
  readonly name: string;
  readonly owner: string;
  /** Null for the index of a constraint. */
  readonly sql: string | null;
}

/** Lends a connection that has the SQL functions which a replica's has. */
type Opener = <T>(file: string, use: (db: Database.Database) => T, options?: Database.Options) => T;

/** Makes a sound copy of a state, unless it is sound and in its place. `file` itself is only read. */
export async function salvageState(
  file: string,
  directory: DataDirectory,
  servicePath: string | undefined,
): Promise<Salvage | undefined> {
  const readonly = { readonly: true };
  try {
    // Few states need the service's code, and a sound one must not wait for whatever that needs in order to load.
    const needsService = servicePath !== undefined && openerFor(undefined)(file, usesOwnFunctions, readonly);
    const open = openerFor(needsService ? await readModule(servicePath, FEATURES).catch(() => undefined) : undefined);
    const suspects = open(file, (db) => tablesOf(db).filter((table) => !isSound(db, table)), readonly);
    if (suspects.length === 0 && file === directory.stateFile && withDatabase(file, passes, readonly)) return undefined;

    const work = join(directory.transferFolder, "work.db");
    const salvaged = join(directory.transferFolder, "salvaged.db");
    for (const suffix of ["", "-wal"]) if (existsSync(file + suffix)) copyFileSync(file + suffix, work + suffix);
    const omitted = open(work, (db) => omitDamage(db, suspects));
    withDatabase(work, (db) => vacuumInto(lenient(db), salvaged));
    const findings = open(file, (source) => putBack(omitted, source, salvaged, open), readonly);
    return { file: salvaged, findings };
  } catch (error) {
    const named = namingFile(file, error);
    if (!(named instanceof Database.SqliteError)) throw named;
    const hint = missingFunction(named) ? "; the configuration must name a service that loads and defines it" : "";
    throw new UserError(`cannot salvage ${file}: ${named.message}${hint}`);
  }
}

/** Reads a file that was cut short, and allows what only SQLite itself should do. */
function lenient(db: Database.Database): Database.Database {
  return db.unsafeMode().exec("PRAGMA writable_schema = ON");
}

function openerFor(service: LoadedModule | undefined): Opener {
  return (file, use, options) =>
    withDatabase(
      file,
      (db) => {
        readMeta(lenient(db));
        const connection = new LocalConnection(db);
        try {
          if (service) defineFunctions(service, connection);
        } catch {
          // It may stumble over the damage after it has defined its functions. One that is missing is named later.
        }
        db.exec("PRAGMA foreign_keys = OFF; PRAGMA ignore_check_constraints = ON");
        return use(db.defaultSafeIntegers(false));
      },
      options,
    );
}

function schemaOf(db: Database.Database): SchemaObject[] {
  return db.prepare<[], SchemaObject>("SELECT type, name, tbl_name AS owner, sql FROM sqlite_schema").all();
}

/** Those with pages of their own, which a virtual table has not. */
function tablesOf(db: Database.Database): string[] {
  return db.prepare<[], string>("SELECT name FROM sqlite_schema WHERE type = 'table' AND rootpage > 0").pluck().all();
}

/** Whether the schema would not compile without the service's functions. */
function usesOwnFunctions(db: Database.Database): boolean {
  const lacksFunction = (scratch: Database.Database, sql: string | null): boolean => {
    try {
      scratch.exec(sql ?? "");
      return false;
    } catch (error) {
      return missingFunction(error) !== undefined;
    }
  };
  return withDatabase(":memory:", (scratch) => schemaOf(db).some(({ sql }) => lacksFunction(scratch, sql)));
}

/** Also compares each index with the table, which a replica's own check leaves out. */
function isSound(db: Database.Database, table: string): boolean {
  try {
    return db.pragma(`integrity_check(${quoted(table)})`, { simple: true }) === "ok";
  } catch (error) {
    return missingFunction(error) !== undefined;
  }
}

function passes(db: Database.Database): boolean {
  try {
    checkPages(db);
    return true;
  } catch (error) {
    if (isCorruption(error)) return false;
    throw error;
  }
}

/** Takes the suspects' indexes out of the schema, and then those suspects that are still unsound. Returns them all. */
function omitDamage(db: Database.Database, suspects: readonly string[]): SchemaObject[] {
  const omit = (picks: (object: SchemaObject) => boolean): SchemaObject[] => {
    const picked = schemaOf(db).filter(picks);
    for (const object of picked)
      db.prepare("DELETE FROM sqlite_schema WHERE type = :type AND name = :name").run(object);
    db.exec("PRAGMA writable_schema = RESET; PRAGMA writable_schema = ON");
    return picked.filter(({ sql }) => sql !== null);
  };
  const indexes = omit(({ type, owner, sql }) => type === "index" && sql !== null && suspects.includes(owner));
  const damaged = suspects.filter((table) => !isSound(db, table)).map((table) => table.toLowerCase());
  // Triggers come last, so that they do not fire for the rows that are put back.
  const rest = omit(({ owner }) => damaged.includes(owner.toLowerCase()));
  return [...rest.filter(({ type }) => type === "table"), ...indexes, ...rest.filter(({ type }) => type !== "table")];
}

function putBack(omitted: readonly SchemaObject[], source: Database.Database, file: string, open: Opener): string[] {
  const torn: string[] = [];
  const findings = omitted.flatMap(({ type, name, owner, sql }) => {
    if (type === "index") return [`the index ${name} of ${owner} ${rebuildIndex(sql ?? "", file, open)}`];
    return open(file, (db) => {
      const earlier = tablesOf(db);
      if (type !== "table" || !earlier.includes(name)) db.exec(sql ?? "");
      if (type !== "table") return [];
      // SQLite makes this one only with a table that needs it. Without its rows, the ids of lost rows would come again.
      if (!earlier.includes(SEQUENCES) && tablesOf(db).includes(SEQUENCES)) copyReadableRows(source, db, SEQUENCES);
      const { rows, whole } = copyReadableRows(source, db, name);
      if (!whole) torn.push(name);
      return [`the table ${name} is damaged; ${whole ? `all ${rows} rows` : `only ${rows} of its rows`} can be read`];
    });
  });
  return torn.length === 0 ? findings : [...findings, ...open(file, (db) => mendAfterLoss(db, torn))];
}

/** First with SQLite's own date functions, which refuse an index that depends on the present. */
function rebuildIndex(sql: string, file: string, open: Opener): string {
  const create = (db: Database.Database): unknown => db.exec(sql);
  try {
    try {
      withDatabase(file, create);
    } catch (error) {
      if (missingFunction(error) === undefined) throw error;
      open(file, create);
    }
    return "is built anew";
  } catch (error) {
    if (isLocalFault(error) || missingFunction(error) !== undefined) throw error;
    return `cannot be built, and is dropped (${messageOf(error)}): ${sql}`;
  }
}

/** Brings what depends on the lost rows in line with their loss, or says that it cannot. */
function mendAfterLoss(db: Database.Database, torn: readonly string[]): string[] {
  const findings: string[] = [];
  if (torn.includes("_eropsar_replies")) {
    db.exec("DELETE FROM _eropsar_replies; UPDATE _eropsar_meta SET forgotten = position");
  }
  for (const { name, sql } of schemaOf(db)) {
    if (!/\busing\s+fts/i.test(sql ?? "") || !torn.some((table) => table.startsWith(`${name}_`))) continue;
    try {
      db.exec(`INSERT INTO ${quoted(name)} (${quoted(name)}) VALUES ('rebuild')`);
    } catch (error) {
      findings.push(`the full-text index ${name} cannot be built anew (${messageOf(error)})`);
    }
  }
  const orphans = new Set<string>();
  for (const table of db.prepare<[], string>("PRAGMA foreign_key_check").pluck().iterate()) orphans.add(table);
  return [...findings, ...[...orphans].map((table) => `some rows of ${table} refer to rows that are lost`)];
}

const FIRST_ROWID = -(2n ** 63n);
const LAST_ROWID = 2n ** 63n - 1n;

interface Scan {
  /** The first value of the last row that it read. */
  readonly last: unknown;
  /** It met no damage. */
  readonly ended: boolean;
}

/** Copies what can be read of a damaged table, with the rowids, into its namesake in `target`. */
function copyReadableRows(
  source: Database.Database,
  target: Database.Database,
  table: string,
): { rows: number; whole: boolean } {
  const columns = pragmaRows<ColumnRow>(target, "table_info", table);
  const rowid = pragmaRows<TableRow>(target, "table_list", table)[0]?.wr ? undefined : rowidName(columns);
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
