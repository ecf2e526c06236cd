import { bool, type Codec, decode, encode, list, struct, text, uint } from "../base/codec.js";
import { messageOf } from "../base/errors.js";
import { EFFECT_METHODS } from "../effects/table.js";
import { GROUPS, groupTable } from "../groups/table.js";
import { SAVE_VISITS, saveVisits } from "../priorities/visit-table.js";
import { type Call, Code, DIGEST, failure, type Header, MIGRATE, success } from "../wire/call.js";
import { isLocalFault } from "./faults.js";
import { callWith, type SystemMethod } from "./system-method.js";

export const PRIORITIES = "eropsar:priorities";

export function systemCall<T>(method: string, codec: Codec<T>, message: T): Call {
  return callWith(method, encode(codec, message));
}

export interface Migration {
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

const migrate: SystemMethod = {
  schema: "CREATE TABLE IF NOT EXISTS _eropsar_migrations (number INTEGER PRIMARY KEY, sql TEXT NOT NULL);",
  apply(message, state, _circumstances, { metadata }) {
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
  },
};

export interface PriorityChange {
  readonly set: readonly (readonly [client: string, priority: number])[];
  readonly unset: readonly string[];
  /** Empties the table first. */
  readonly replace?: boolean;
}

const priorityChangeCodec = struct<Required<PriorityChange>>({
  set: list<readonly [string, number]>({
    write(out, [client, priority]) {
      text.write(out, client);
      uint.write(out, priority);
    },
    read: (from) => [text.read(from), uint.read(from)],
  }),
  unset: list(text),
  replace: bool,
});

export function prioritiesCall({ set, unset, replace = false }: PriorityChange): Call {
  return systemCall(PRIORITIES, priorityChangeCodec, { set, unset, replace });
}

const priorities: SystemMethod = {
  schema: "CREATE TABLE IF NOT EXISTS _eropsar_priorities (client TEXT PRIMARY KEY, priority INTEGER NOT NULL);",
  apply(message, state) {
    const { set, unset, replace } = decode(priorityChangeCodec, message);
    state.writable();
    if (replace) state.statement("DELETE FROM _eropsar_priorities").run();
    for (const client of unset) state.statement("DELETE FROM _eropsar_priorities WHERE client = ?").run(client);
    for (const [client, priority] of set) {
      if (priority < 1 || priority > 9) {
        return failure(Code.invalidArgument, `the priority of ${JSON.stringify(client)} must be from 1 to 9`);
      }
      state.statement("REPLACE INTO _eropsar_priorities VALUES (?, ?)").run(client, priority);
    }
    return success();
  },
};

/** Marks a position. Each replica reports its state's digest once it has committed there. */
export function digestCall(): Call {
  return { method: DIGEST, requestId: "", floor: undefined, metadata: [], messages: [] };
}

export const SYSTEM_METHODS: ReadonlyMap<string, SystemMethod> = new Map([
  [MIGRATE, migrate],
  [PRIORITIES, priorities],
  [SAVE_VISITS, saveVisits],
  ...EFFECT_METHODS,
  [GROUPS, groupTable],
  [DIGEST, { schema: "", apply: () => success() }],
]);

export const SYSTEM_SCHEMA: string = [...SYSTEM_METHODS.values()].map(({ schema }) => schema).join("\n");
