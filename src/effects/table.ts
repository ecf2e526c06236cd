import { bool, decode, encode, list, optional, struct, text, uint } from "../base/codec.js";
import type { WriteConnection } from "../state/connections/write-connection.js";
import { type SystemMethod, type SystemMethods, systemCall } from "../state/system-methods.js";
import { type Call, Code, failure, LAZY_SYSTEM_PREFIX, success } from "../wire/call.js";

// No rowid, so that recording an effect leaves a handler's last_insert_rowid() alone.
export const EFFECT_TABLE = `
  CREATE TABLE IF NOT EXISTS _eropsar_effects (
    key TEXT PRIMARY KEY, name TEXT NOT NULL, priority INTEGER NOT NULL, recorded_at INTEGER NOT NULL,
    state TEXT NOT NULL, due_at INTEGER, attempts INTEGER NOT NULL, error TEXT NOT NULL, payload TEXT NOT NULL
  ) WITHOUT ROWID;
  CREATE INDEX IF NOT EXISTS _eropsar_effects_due ON _eropsar_effects (name, priority, due_at);`;

const CLAIM = `${LAZY_SYSTEM_PREFIX}claim-effects`;
const FAIL = `${LAZY_SYSTEM_PREFIX}fail-effect`;
const MEND = `${LAZY_SYSTEM_PREFIX}mend-effects`;

export const NO_RESULT = "the last attempt gave no result";

/** Asks for the sole right to run these effects until `leaseMs` after the decision. */
interface Claim {
  readonly keys: readonly string[];
  readonly leaseMs: number;
  readonly maxAttempts: number;
}

export interface Grant {
  readonly key: string;
  /** Counts from 1. */
  readonly attempt: number;
  readonly payload: string;
}

const claimCodec = struct<Claim>({ keys: list(text), leaseMs: uint, maxAttempts: uint });
export const grantsCodec = list(struct<Grant>({ key: text, attempt: uint, payload: text }));
export const claimCall = (claim: Claim): Call => systemCall(CLAIM, claimCodec, claim);

const claim: SystemMethod = (message, state, { time }) => {
  const { keys, leaseMs, maxAttempts } = decode(claimCodec, message);
  const grant = state.writable().statement(`UPDATE _eropsar_effects
      SET state = 'running', due_at = :time + :leaseMs, attempts = attempts + 1
      WHERE key = :key AND due_at <= :time AND (attempts < :maxAttempts OR instr(key, '@'))
      RETURNING key, attempts AS attempt, payload`);
  // An effect that ends its replica never reports a failure, and must not be tried for ever either.
  // One that has an owner is granted once more, for the runner to tell the owner so.
  const giveUp = state.statement(`UPDATE _eropsar_effects
      SET state = 'failed', due_at = NULL, error = iif(state = 'running', '${NO_RESULT}', error)
      WHERE key = :key AND due_at <= :time`);
  const grants = keys.flatMap((key) => {
    const granted = grant.safeIntegers(false).get({ key, time, leaseMs, maxAttempts }) as Grant | undefined;
    if (granted === undefined) giveUp.run({ key, time });
    return granted ?? [];
  });
  return success(encode(grantsCodec, grants));
};

export interface Failure {
  readonly key: string;
  readonly attempt: number;
  readonly error: string;
  /** Undefined leaves it to an operator. */
  readonly retryInMs: number | undefined;
}

const failureCodec = struct<Failure>({ key: text, attempt: uint, error: text, retryInMs: optional(uint) });
export const failureCall = (failed: Failure): Call => systemCall(FAIL, failureCodec, failed);

const fail: SystemMethod = (message, state, { time }) => {
  const { key, attempt, error, retryInMs } = decode(failureCodec, message);
  state.wantsCommit = true;
  const next = retryInMs === undefined ? ["failed", null] : ["waiting", time + retryInMs];
  state
    .writable()
    .statement(`UPDATE _eropsar_effects SET state = ?, due_at = ?, error = ?
        WHERE key = ? AND attempts = ? AND state = 'running'`)
    .run(...next, error, key, attempt);
  return success();
};

/** What an operator does about failures: try them afresh, or drop them. No keys means every failed effect. */
interface Mending {
  readonly keys: readonly string[];
  readonly discard: boolean;
}

const mendingCodec = struct<Mending>({ keys: list(text), discard: bool });
/** The reply is the number of effects, as a `uint`. */
export const mendCall = (mending: Mending): Call => systemCall(MEND, mendingCodec, mending);

const mend: SystemMethod = (message, state, { time }) => {
  const { keys, discard } = decode(mendingCodec, message);
  const change = discard
    ? "DELETE FROM _eropsar_effects"
    : "UPDATE _eropsar_effects SET state = 'waiting', due_at = :time, attempts = 0";
  state.writable().wantsCommit = true;
  let count = keys.length === 0 ? state.statement(`${change} WHERE state = 'failed'`).run({ time }).changes : 0;
  for (const key of new Set(keys)) {
    const found = stateOf(state, key);
    if (found === undefined) return failure(Code.notFound, `no unfinished effect has the key ${JSON.stringify(key)}`);
    if (found === "running") return failure(Code.failedPrecondition, `effect ${key} is running; wait for its end`);
    if (discard && key.includes("@")) return failure(Code.failedPrecondition, `a workflow waits for effect ${key}`);
    count += state.statement(`${change} WHERE key = :key`).run({ key, time }).changes;
  }
  return success(encode(uint, count));
};

function stateOf(state: WriteConnection, key: string): unknown {
  return state.statement("SELECT state FROM _eropsar_effects WHERE key = ?").pluck().get(key);
}

export const EFFECT_METHODS: SystemMethods = { [CLAIM]: claim, [FAIL]: fail, [MEND]: mend };
