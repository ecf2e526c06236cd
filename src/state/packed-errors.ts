import { UserError } from "../base/errors.js";
import { CorruptStateError, describeFault, isCorruption } from "./faults.js";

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
