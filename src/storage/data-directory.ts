import { closeSync, existsSync, fsyncSync, mkdirSync, openSync, renameSync, rmSync } from "node:fs";
import { open } from "node:fs/promises";
import { dirname, join } from "node:path";
import Database from "better-sqlite3";
import { messageOf, UserError } from "../base/errors.js";
import { syncFolder } from "./sqlite-log.js";

const FORMAT_VERSION = 1;
/** A process that was just killed may hold its lock for a moment longer. */
const LOCK_WAIT_MS = 500;
export const STATE_FILE = "state.db";

export function holdsState(folder: string): boolean {
  return existsSync(join(folder, STATE_FILE));
}

/** Where a damaged database is kept. */
export function asideOf(file: string): string {
  return `${file}.damaged`;
}

/** The state, or else what was set aside and never replaced. */
export function lastStateIn(folder: string): string | undefined {
  return [join(folder, STATE_FILE), asideOf(join(folder, STATE_FILE))].find((file) => existsSync(file));
}

/** One replica's folder, held by this process alone until `close`. */
export class DataDirectory {
  readonly logFile: string;
  readonly stateFile: string;
  readonly attemptsFile: string;
  /** For snapshots on their way in or out. It is emptied at every start. */
  readonly transferFolder: string;
  readonly #identity: Database.Database;

  constructor(
    readonly path: string,
    cluster: string,
    id: string,
  ) {
    this.logFile = join(path, "log.db");
    this.stateFile = join(path, STATE_FILE);
    this.attemptsFile = join(path, "attempts");
    this.transferFolder = join(path, "transfer");
    this.#identity = claim(path, cluster, id);
    this.emptyTransferFolder();
    syncFolder(dirname(path));
  }

  get hasState(): boolean {
    return holdsState(this.path);
  }

  emptyTransferFolder(): void {
    rmSync(this.transferFolder, { recursive: true, force: true });
    mkdirSync(this.transferFolder);
  }

  replaceState(file: string): void {
    this.replace(this.stateFile, file);
  }

  /**
   * Puts a complete SQLite file in the place of `target`. A crash in between never leaves a mixed database, and leaves
   * none only if the old one was not closed in order.
   */
  replace(target: string, file: string): void {
    syncFile(file);
    if (existsSync(`${target}-wal`)) {
      removeDatabase(target);
      syncFolder(this.path);
    }
    renameSync(file, target);
    syncFolder(this.path);
  }

  removeState(): void {
    removeDatabase(this.stateFile);
    syncFolder(this.path);
  }

  /** Takes a damaged database out of use, and keeps the last such one for inspection. */
  setAside(file: string): string {
    const aside = asideOf(file);
    if (!existsSync(file)) return aside;
    removeDatabase(aside);
    for (const suffix of ["", "-wal"]) if (existsSync(file + suffix)) renameSync(file + suffix, aside + suffix);
    removeDatabase(file);
    syncFolder(this.path);
    return aside;
  }

  /** SQLite syncs the main file itself before it reuses the write-ahead file, so only that one is left to sync. */
  async syncState(): Promise<void> {
    if (!existsSync(`${this.stateFile}-wal`)) return;
    const handle = await open(`${this.stateFile}-wal`, "r+");
    await handle.datasync().finally(() => handle.close());
  }

  close(): void {
    this.#identity.close();
  }
}

function syncFile(file: string): void {
  const descriptor = openSync(file, "r+");
  try {
    fsyncSync(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

/** The main file goes first: SQLite discards a write-ahead file that has none. */
function removeDatabase(file: string): void {
  for (const suffix of ["", "-wal", "-shm"]) rmSync(file + suffix, { force: true });
}

/** SQLite's file lock is the directory's: it is portable, and the system releases it however the process ends. */
function claim(path: string, cluster: string, id: string): Database.Database {
  let db: Database.Database | undefined;
  try {
    mkdirSync(path, { recursive: true, mode: 0o700 });
    db = new Database(join(path, "replica.db"), { timeout: LOCK_WAIT_MS });
    db.pragma("locking_mode = EXCLUSIVE");
    db.exec("BEGIN EXCLUSIVE; CREATE TABLE IF NOT EXISTS replica (format INTEGER, cluster TEXT, id TEXT)");
    const owner = db.prepare<[], { format: number; cluster: string; id: string }>("SELECT * FROM replica").get();
    if (owner === undefined) db.prepare("INSERT INTO replica VALUES (?, ?, ?)").run(FORMAT_VERSION, cluster, id);
    db.exec("COMMIT");
    if (owner !== undefined && owner.format !== FORMAT_VERSION) {
      throw new UserError(
        `${path} has format ${owner.format}, and this release reads ${FORMAT_VERSION}; upgrade eropsar`,
      );
    }
    if (owner !== undefined && (owner.cluster !== cluster || owner.id !== id)) {
      throw new UserError(
        `${path} belongs to replica ${owner.id} of cluster ${owner.cluster}, not to replica ${id} of cluster ${cluster}; ` +
          "give each cluster its own dataDir",
      );
    }
    return db;
  } catch (error) {
    db?.close();
    if (error instanceof UserError) throw error;
    const busy = error instanceof Database.SqliteError && error.code === "SQLITE_BUSY";
    throw new UserError(busy ? `another process is using ${path}` : `cannot use ${path}: ${messageOf(error)}`);
  }
}
