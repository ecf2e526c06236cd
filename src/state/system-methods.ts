import { type Codec, decode, encode, struct, text, uint } from "../base/codec.js";
import { messageOf } from "../base/errors.js";
import { type Call, Code, DIGEST, failure, type Header, MIGRATE, type Outcome, success } from "../wire/call.js";
import type { WriteConnection } from "./connections/write-connection.js";
import { isLocalFault } from "./faults.js";
import type { Circumstances } from "./run.js";

/**
 * A request of our own. It is ordered, undone and committed like any other, and must be deterministic.
 * An outcome other than OK leaves no writes; an exception is a fault of this replica.
 */
export type SystemMethod = (
  message: Buffer,
  state: WriteConnection,
  circumstances: Circumstances,
  call: Call,
) => Outcome;
export type SystemMethods = Readonly<Record<string, SystemMethod>>;

export function callWith(method: string, ...messages: Buffer[]): Call {
  return { method, requestId: "", floor: undefined, metadata: [], messages };
}

export function systemCall<T>(method: string, codec: Codec<T>, message: T): Call {
  return callWith(method, encode(codec, message));
}

interface Migration {
  /** Counts from 0. */
  readonly index: number;
  readonly sql: string;
}

const migrationCodec = struct<Migration>({ index: uint, sql: text });

/** The first release neither sends nor reads this, so a migration without it is one that it ordered. */
const CURRENT_RULES: Header = { key: "rules", value: Buffer.from("2") };

export function migrateCall(migration: Migration, rules: "current" | "released" = "current"): Call {
  return { ...systemCall(MIGRATE, migrationCodec, migration), metadata: rules === "current" ? [CURRENT_RULES] : [] };
}

export const migrate: SystemMethod = (message, state, _circumstances, { metadata }) => {
  const { index, sql } = decode(migrationCodec, message);
  const applied = Number(state.statement("SELECT count(*) FROM _eropsar_migrations").pluck().get());
  if (index < applied) return success();
  if (index > applied) {
    return failure(Code.failedPrecondition, `migrations[${index}] cannot run before migrations[${applied}]`);
  }
  try {
    state.migrate(sql, metadata.some(({ key }) => key === CURRENT_RULES.key) ? "migration" : "released");
  } catch (error) {
    if (isLocalFault(error)) throw error;
    return failure(Code.failedPrecondition, `migrations[${index}] failed: ${messageOf(error)}`);
  }
  state.writable().statement("INSERT INTO _eropsar_migrations VALUES (?, ?)").run(index, sql);
  return success();
};

/** Marks a position. Each replica reports its state's digest once it has committed there. */
export function digestCall(): Call {
  return callWith(DIGEST);
}

export const OWN_METHODS: SystemMethods = { [MIGRATE]: migrate, [DIGEST]: () => success() };
