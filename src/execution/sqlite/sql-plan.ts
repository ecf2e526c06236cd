import { RefusedError } from "../handlers/run.js";
import { bare, splitStatements, type Token, verbIndex } from "./sql-tokens.js";

/** Transaction control, which the handle carries out with savepoints inside the request's own. */
export type Control =
  | { readonly verb: "begin" | "commit" | "rollback" | "nothing" }
  | { readonly verb: "savepoint" | "release" | "rollback-to"; readonly name: string };

/** One statement of a service, made safe to run between other requests' uncommitted work. */
export interface Plan {
  readonly sql: string;
  readonly control: Control | undefined;
  readonly changesSchema: boolean;
  /** It calls changes() or last_insert_rowid(). */
  readonly readsCounters: boolean;
}

/** These describe the schema, so their answers are equal on every replica. */
const SCHEMA_PRAGMAS = new Set([
  "table_info",
  "table_xinfo",
  "table_list",
  "index_list",
  "index_info",
  "index_xinfo",
  "foreign_key_list",
  "foreign_key_check",
]);
const READABLE_PRAGMAS = new Set(["foreign_keys", "user_version", "encoding"]);
/** Start-up code often asks for what is already so. */
const SETTINGS_IN_FORCE = /^(foreign_keys=(on|1|true|yes)|journal_mode=wal|synchronous=(normal|1)|busy_timeout=\d+)$/;
const FILE_TABLES =
  /^(dbstat|pragma_(database_list|page_count|freelist_count|\w+_version|optimize|quick_check|integrity_check))$/;
const OUR_NAMES = /^_eropsar_\w*$/;

const REFUSED_VERBS = new Map([
  ["attach", "ATTACH is not allowed: only the one database is replicated"],
  ["detach", "DETACH is not allowed: only the one database is replicated"],
  ["vacuum", "VACUUM is not allowed: a request runs inside a transaction"],
]);

/** Splits a script into statements. Throws RefusedError for what would break replication. */
export function planScript(sql: string, author: "handler" | "migration"): Plan[] {
  // SQLite stops reading at a NUL, so it would run other text than was checked.
  if (sql.includes("\0")) throw new RefusedError("SQL text must not hold a NUL character; bind such a value");
  return splitStatements(sql).map((tokens) => {
    const at = verbIndex(tokens);
    const verb = bare(tokens, at);
    const refusal = REFUSED_VERBS.get(verb);
    if (refusal !== undefined) throw new RefusedError(refusal);
    if (verb === "analyze" && author === "handler") {
      throw new RefusedError("ANALYZE belongs in a migration: a rollback does not restore the planner's statistics");
    }
    checkNames(tokens, at);
    return {
      sql: withoutRollbackClauses(sql, tokens),
      control: verb === "pragma" ? checkPragma(tokens.slice(at + 1)) : controlOf(tokens),
      changesSchema: verb === "create" || verb === "alter" || verb === "drop",
      readsCounters: readsCounters(tokens),
    };
  });
}

export function readsCounters(tokens: readonly Token[]): boolean {
  return tokens.some(({ text }, at) => (text === "changes" || text === "last_insert_rowid") && isCall(tokens, at));
}

function isCall(tokens: readonly Token[], at: number): boolean {
  return bare(tokens, at + 1) === "(";
}

/** OR ROLLBACK, ON CONFLICT ROLLBACK and RAISE(ROLLBACK) would undo other requests too, so they become ABORT. */
export function withoutRollbackClauses(sql: string, tokens: readonly Token[]): string {
  let text = "";
  let from = tokens[0]?.start ?? 0;
  tokens.forEach((token, at) => {
    if (bare(tokens, at) !== "rollback") return;
    const before = `${bare(tokens, at - 2)} ${bare(tokens, at - 1)}`;
    if (!["insert or", "update or", "on conflict", "raise ("].includes(before)) return;
    text += `${sql.slice(from, token.start)}ABORT`;
    from = token.end;
  });
  return text + sql.slice(from, tokens.at(-1)?.end);
}

function checkNames(tokens: readonly Token[], verbAt: number): void {
  const creates = bare(tokens, verbAt) === "create";
  tokens.forEach(({ kind, text }, at) => {
    // SQLite takes a string for a name where only a name can stand, so strings count too.
    if (OUR_NAMES.test(text)) throw new RefusedError(`${text} is not allowed: names that start so belong to eropsar`);
    if (kind !== "string" && FILE_TABLES.test(text)) {
      throw new RefusedError(`${text} is not allowed: it describes one replica's file`);
    }
    if (!creates || (text !== "temp" && text !== "temporary")) return;
    const namesSchema =
      bare(tokens, at + 1) === "." && /^(table|view|index|trigger|exists)$/.test(bare(tokens, at - 1));
    if (at === verbAt + 1 || namesSchema) {
      throw new RefusedError("temporary tables, views and triggers are not allowed: a restart would lose them");
    }
  });
}

function checkPragma(tokens: readonly Token[]): Control | undefined {
  const words = tokens.map(({ text }) => text).slice(bare(tokens, 1) === "." ? 2 : 0);
  const name = words[0] ?? "";
  if (SCHEMA_PRAGMAS.has(name) || (READABLE_PRAGMAS.has(name) && words.length === 1)) return undefined;
  if (SETTINGS_IN_FORCE.test(words.join(""))) return { verb: "nothing" };
  throw new RefusedError(`PRAGMA ${name} is not allowed: a service may only use pragmas that read the schema`);
}

function controlOf(tokens: readonly Token[]): Control | undefined {
  const verb = bare(tokens, 0);
  const name = tokens.at(-1)?.text ?? "";
  if (verb === "begin") return { verb };
  if (verb === "commit" || verb === "end") return { verb: "commit" };
  if (verb === "savepoint" || verb === "release") return { verb, name };
  if (verb !== "rollback") return undefined;
  return tokens.some((_, at) => bare(tokens, at) === "to") ? { verb: "rollback-to", name } : { verb };
}
