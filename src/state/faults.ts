import Database from "better-sqlite3";
import { messageOf, UserError } from "../base/errors.js";

/** The state file is damaged. A peer's snapshot can replace it. */
export class CorruptStateError extends Error {
  override readonly name = "CorruptStateError";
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

/** An error on its way to another thread or process, where its class would be lost. */
export interface PackedError {
  readonly kind: "user" | "corrupt" | "other";
  readonly message: string;
}

export function packError(error: unknown): PackedError {
  const kind = error instanceof UserError ? "user" : isCorruption(error) ? "corrupt" : "other";
  return { kind, message: describeFault(error) };
}

export function unpackError({ kind, message }: PackedError): Error {
  return new { user: UserError, corrupt: CorruptStateError, other: Error }[kind](message);
}
