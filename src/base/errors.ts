/** A mistake that the user can fix. Commands print its message and no stack. */
export class UserError extends Error {
  override readonly name = "UserError";
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Invariants stay on in production: a replica that stops is better than one that answers wrongly. */
export function assert(condition: unknown, invariant: string): asserts condition {
  if (!condition) throw new Error(`invariant broken: ${invariant}`);
}

/** Narrows a value that the surrounding code has already made sure of. */
export function present<T>(value: T | undefined, what: string): T {
  assert(value !== undefined, `${what} exists`);
  return value;
}
