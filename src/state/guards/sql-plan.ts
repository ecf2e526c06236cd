import { RefusedError } from "../run.js";
import { bare, listAt, nameAt, splitStatements, type Token, verbIndex } from "./sql-tokens.js";

/** "released" is a migration that the first release of eropsar ordered. It must replay by the rules of that release. */
export type Author = "handler" | "migration" | "released";

/** Transaction control, which the handle carries out with savepoints inside the request's own, and its pragmas. */
export type Control =
  | { readonly verb: "begin" | "commit" | "rollback" | "nothing" | "keys-off" | "defer-keys" | "undefer-keys" }
  | { readonly verb: "savepoint" | "release" | "rollback-to"; readonly name: string };

/** A table that a statement writes to. */
export interface Target {
  readonly table: string;
  readonly verb: "insert" | "update" | "delete";
  /** The columns that an INSERT lists, or all words of an UPDATE's SET clause. */
  readonly sets: readonly string[];
}

/** One statement of a service, made safe to run between other requests' uncommitted work. */
export interface Plan {
  readonly sql: string;
  readonly control: Control | undefined;
  readonly changesSchema: boolean;
  /** It is CREATE INDEX, REINDEX or ALTER TABLE, so it computes nothing but the schema's own expressions. */
  readonly computesSchema: boolean;
  readonly targets: readonly Target[];
  readonly dropsTable: string | undefined;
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
const READABLE_PRAGMAS = new Set(["foreign_keys", "defer_foreign_keys", "user_version", "encoding"]);
/** Start-up code often asks for what is already so. */
const SETTINGS_IN_FORCE = /^(foreign_keys=(on|1|true|yes)|journal_mode=wal|synchronous=(normal|1)|busy_timeout=\d+)$/;
const KEY_SETTING = /^(defer_)?foreign_keys[=(](?:(on|1|true|yes)|off|0|false|no)\)?$/;
const FILE_TABLES =
  /^(dbstat|pragma_(database_list|page_count|freelist_count|\w+_version|optimize|quick_check|integrity_check))$/;
const OUR_NAMES = /^_eropsar_\w*$/;

const ENDS_FROM_CLAUSE = /^(select|values|where|group|having|window|order|limit|returning|set|;)$/;

const REFUSED_VERBS = new Map([
  ["attach", "ATTACH is not allowed: only the one database is replicated"],
  ["detach", "DETACH is not allowed: only the one database is replicated"],
  ["vacuum", "VACUUM is not allowed: a request runs inside a transaction"],
]);

/** Splits a script into statements. Throws RefusedError for what would break replication. */
export function planScript(sql: string, author: Author): Plan[] {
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
    if (author !== "released") checkTableStrings(tokens, at);
    const command = at > 0 ? "explain" : `${verb} ${bare(tokens, 1)}`;
    return {
      sql: withoutRollbackClauses(sql, tokens),
      control: verb === "pragma" ? checkPragma(tokens.slice(at + 1), at > 0, author) : controlOf(tokens),
      changesSchema: verb === "create" || verb === "alter" || verb === "drop",
      computesSchema: /^(create (index|unique)|alter |reindex )/.test(command),
      targets: verb === "create" || at > 0 ? [] : targetsOf(tokens),
      dropsTable: command === "drop table" ? tokens.at(-1)?.text : undefined,
      readsCounters: readsCounters(tokens),
    };
  });
}

export function readsCounters(tokens: readonly Token[]): boolean {
  return tokens.some(({ text }, at) => (text === "changes" || text === "last_insert_rowid") && isCall(tokens, at));
}

/** Of a statement or a trigger. It may name too much, as a keyword can pass for a table. */
export function targetsOf(tokens: readonly Token[]): Target[] {
  const targets: Target[] = [];
  tokens.forEach((_, at) => {
    const word = bare(tokens, at);
    if (word === "into") {
      const open = bare(tokens, at + 2) === "." ? at + 4 : at + 2;
      const columns = bare(tokens, open) === "(" ? listAt(tokens, open).items : [];
      targets.push({ table: nameAt(tokens, at + 1), verb: "insert", sets: columns.map((item) => nameAt(item, 0)) });
    }
    if (word === "delete") targets.push({ table: nameAt(tokens, at + 2), verb: "delete", sets: [] });
    if (word !== "update") return;
    const table = nameAt(tokens, bare(tokens, at + 1) === "or" ? at + 3 : at + 1);
    const sets: string[] = [];
    for (let next = at + 1, depth = 0; next < tokens.length; next++) {
      const symbol = bare(tokens, next);
      if (depth === 0 && (symbol === "where" || symbol === "returning" || symbol === ";")) break;
      depth += symbol === "(" ? 1 : symbol === ")" ? -1 : 0;
      sets.push(tokens[next]?.text ?? "");
    }
    targets.push({ table, verb: "update", sets });
  });
  return targets;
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
    if (kind !== "string") refuseFileTable(text);
    if (!creates || (text !== "temp" && text !== "temporary")) return;
    const namesSchema =
      bare(tokens, at + 1) === "." && /^(table|view|index|trigger|exists)$/.test(bare(tokens, at - 1));
    if (at === verbAt + 1 || namesSchema) {
      throw new RefusedError("temporary tables, views and triggers are not allowed: a restart would lose them");
    }
  });
}

/** Finds the strings that stand where a table does. Anywhere else the same text is somebody's data. */
function checkTableStrings(tokens: readonly Token[], verbAt: number): void {
  const isVirtualTable = bare(tokens, verbAt + 1) === "virtual";
  /** For each open parenthesis, whether a comma in it separates tables. */
  const listsTables = [false];
  let expectsTable = false;
  tokens.forEach(({ kind, text }, at) => {
    if (kind === "string" && (expectsTable || isVirtualTable)) refuseFileTable(text);
    const word = bare(tokens, at);
    const isFrom = word === "from" && bare(tokens, at - 1) !== "distinct";
    if (word === "(") listsTables.push(expectsTable && bare(tokens, at - 1) !== "in");
    else if (word === ")") listsTables.pop();
    else if (isFrom || word === "join") listsTables.splice(-1, 1, true);
    else if (ENDS_FROM_CLAUSE.test(word)) listsTables.splice(-1, 1, false);
    const continuesList = (word === "," || word === "(") && listsTables.at(-1) === true;
    expectsTable = isFrom || continuesList || word === "join" || word === "in" || word === ".";
  });
}

function refuseFileTable(name: string): void {
  if (FILE_TABLES.test(name)) throw new RefusedError(`${name} is not allowed: it describes one replica's file`);
}

function checkPragma(tokens: readonly Token[], explained: boolean, author: Author): Control | undefined {
  const words = tokens.map(({ text }) => text).slice(bare(tokens, 1) === "." ? 2 : 0);
  const name = words[0] ?? "";
  if (SCHEMA_PRAGMAS.has(name) || (READABLE_PRAGMAS.has(name) && words.length === 1)) return undefined;
  if (SETTINGS_IN_FORCE.test(words.join(""))) return { verb: "nothing" };
  const [setting, defers, on] = (author !== "released" && KEY_SETTING.exec(words.join(""))) || [];
  if (setting === undefined) {
    throw new RefusedError(`PRAGMA ${name} is not allowed: a service may only use pragmas that read the schema`);
  }
  if (defers) return { verb: explained ? "nothing" : on ? "defer-keys" : "undefer-keys" };
  if (on || author === "migration") return { verb: on || explained ? "nothing" : "keys-off" };
  throw new RefusedError(
    "PRAGMA foreign_keys is not allowed to be switched off here: rebuild a table in a migration, or use PRAGMA defer_foreign_keys = ON",
  );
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
