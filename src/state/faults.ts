import Database from "better-sqlite3";
import { messageOf } from "../base/errors.js";
import type { Report } from "../execution/executor/protocol.js";

/** The state file is damaged. A peer's snapshot can replace it. */
export class CorruptStateError extends Error {
  override readonly name = "CorruptStateError";
}

/** The backend of a sidecar has ended. A new execution starts it again. */
export class BackendEndedError extends Error {
  override readonly name = "BackendEndedError";
}

// A service can cause SQLITE_CORRUPT_VTAB by misusing a full-text table, alike on every replica.
const CORRUPTION = /^SQLITE_(CORRUPT(?!_VTAB)|NOTADB)/;
const LOCAL_TROUBLE = /^SQLITE_(FULL|IOERR|NOMEM|CANTOPEN|BUSY|PROTOCOL|READONLY|NOLFS|PERM)/;

export function isCorruption(error: unknown): boolean {
  return error instanceof CorruptStateError || (error instanceof Database.SqliteError && CORRUPTION.test(error.code));
}

/** An error that another replica would not have had. */
export function isLocalFault(error: unknown): error is Error {
  return isCorruption(error) || (error instanceof Database.SqliteError && LOCAL_TROUBLE.test(error.code));
}

export function describeFault(error: unknown): string {
  return error instanceof Database.SqliteError ? `the state file: ${error.message} (${error.code})` : messageOf(error);
}

export function faultReport(error: unknown, serial?: number): Report {
  if (error instanceof BackendEndedError) return { type: "crashed", message: error.message, serial };
  return { type: "fault", message: describeFault(error), corrupt: isCorruption(error) };
}
