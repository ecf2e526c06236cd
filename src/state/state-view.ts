import type Database from "better-sqlite3";
import { Scanner } from "./scans/scanner.js";
import { countMigrations, openForReading, readMeta } from "./state-file.js";

/** The committed state, for the thread that does consensus. */
export interface StateView {
  /** Read-only. */
  readonly db: Database.Database;
  position(): number;
  migrationsApplied(): number;
  close(): void;
}

/** The file must exist, as it does once `startExecution` has resolved. */
export function openStateView(stateFile: string): StateView {
  const db = openForReading(stateFile);
  return {
    db,
    position: () => readMeta(db).position,
    migrationsApplied: () => countMigrations(db),
    close: () => void db.close(),
  };
}

/** The position of a state file or a snapshot. */
export function statePosition(file: string): number {
  const db = openForReading(file);
  try {
    return readMeta(db).position;
  } finally {
    db.close();
  }
}

/** Reads every page of a snapshot, on another thread. Rejects with CorruptStateError if it is damaged. */
export async function checkStateFile(file: string): Promise<{ position: number }> {
  const scanner = new Scanner();
  const { position } = await scanner.run({ type: "check", file }).finally(() => scanner.close());
  return { position };
}
