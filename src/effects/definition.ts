import type Database from "better-sqlite3";
import { UserError } from "../base/errors.js";
import type { CallContext } from "../service/handlers/context.js";

// biome-ignore lint/suspicious/noExplicitAny: payloads and results are the service's own JSON
type Json = any;

/** Something that a request does to the world outside: a charge, a mail, a webhook. */
export interface Effect {
  /** Runs once the request is stable, at least once. To be tried again, it throws. `key` never changes. */
  run(payload: Json, attempt: { readonly key: string; readonly number: number; readonly signal: AbortSignal }): unknown;
  /** Gets what `run` returned, exactly once, as a request of its own. It is bound by a handler's rules. */
  onResult?(settled: {
    readonly db: Database.Database;
    readonly context: CallContext;
    readonly key: string;
    readonly payload: Json;
    readonly result: Json;
  }): unknown;
  /** After this many it is listed as failed. 20 by default. */
  readonly attempts?: number;
  /** For one attempt. 10,000 by default. */
  readonly timeoutMs?: number;
  /** The wait after the first failure. It doubles each time, up to five minutes. 1,000 by default. */
  readonly backoffMs?: number;
}

const isFunction = (value: unknown): boolean => typeof value === "function";
const isCount = (value: unknown): boolean =>
  Number.isInteger(value) && Number(value) >= 1 && Number(value) <= 86_400_000;
const COUNT = [isCount, "a whole number from 1 to 86400000"] as const;
const FIELDS = new Map<string, readonly [accepts: (value: unknown) => boolean, expected: string]>([
  ["run", [isFunction, "a function such as async (payload, { key, signal }) => result"]],
  ["onResult", [isFunction, "a function such as ({ db, payload, result }) => {}"]],
  ["attempts", COUNT],
  ["timeoutMs", COUNT],
  ["backoffMs", COUNT],
]);

export function checkEffects(effects: Readonly<Record<string, unknown>>): void {
  for (const [name, effect] of Object.entries(effects)) {
    const given = (typeof effect === "object" && effect !== null ? effect : {}) as Record<string, unknown>;
    for (const key of new Set(["run", ...Object.keys(given)])) {
      const [accepts, expected] = FIELDS.get(key) ?? [];
      if (accepts === undefined) {
        throw new UserError(
          `effects.${name} has an unknown key "${key}"; the keys are ${[...FIELDS.keys()].join(", ")}`,
        );
      }
      if ((key === "run" || given[key] !== undefined) && !accepts(given[key])) {
        throw new UserError(`effects.${name}.${key} must be ${expected}`);
      }
    }
  }
}
