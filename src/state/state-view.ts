import type Database from "better-sqlite3";
import { Chores } from "./scans/scanner.js";
import { countMigrations, openForReading, readMeta } from "./state-file.js";

/** The committed state, for the thread that does consensus. */
export interface StateView {
  /** Read-only. */
  readonly db: Database.Database;
  position(): number;
  migrationsApplied(): number;
  priorities(): Map<string, number>;
  close(): void;
}

/** The file must exist, as it does once `startExecution` has resolved. */
export function openStateView(stateFile: string): StateView {
  const db = openForReading(stateFile);
  const priorities = db.prepare<[], [string, number]>("SELECT client, priority FROM _eropsar_priorities").raw();
  return {
    db,
    position: () => readMeta(db).position,
    migrationsApplied: () => countMigrations(db),
    priorities: () => new Map(priorities.all()),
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
  const chores = new Chores();
  const { position } = await chores.run({ type: "check", file }).finally(() => chores.close());
  return { position };
}
