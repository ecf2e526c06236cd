import type Database from "better-sqlite3";
import { messageOf } from "../base/errors.js";
import { LIMITS } from "../base/limits.js";
import type { MethodDefinition } from "../service/handlers/invoke.js";
import { bare, tokenize, verbIndex } from "../state/guards/sql-tokens.js";
import { Code } from "../wire/call.js";
import { ownService } from "../wire/rpc.js";

export const SQL_QUERY = "/eropsar.v1.Sql/Query";
export const SQL_EXECUTE = "/eropsar.v1.Sql/Execute";

/** At most one field is set; with none it is NULL. */
export interface SqlValue {
  readonly integer?: string;
  readonly real?: number;
  readonly text?: string;
  readonly blob?: Buffer;
}

export interface SqlStatement {
  readonly sql: string;
  readonly parameters: readonly SqlValue[];
  readonly named: Readonly<Record<string, SqlValue | null>>;
}

export interface SqlResult {
  readonly columns: readonly string[];
  readonly rows: readonly { readonly values: readonly SqlValue[] }[];
  readonly changes: number | string;
}

type SqlMethods = Readonly<Record<"Query" | "Execute", MethodDefinition>>;
/** The methods of proto/sql.proto. */
export function sqlMethods(): SqlMethods {
  return ownService("sql.proto", "eropsar.v1.Sql", { longs: String }) as unknown as SqlMethods;
}

function fromSqlValue(value: SqlValue | null): bigint | number | string | Buffer | null {
  return value?.integer === undefined ? (value?.real ?? value?.text ?? value?.blob ?? null) : BigInt(value.integer);
}

function toSqlValue(value: unknown): SqlValue {
  if (typeof value === "bigint") return { integer: String(value) };
  if (typeof value === "number") return { real: value };
  if (typeof value === "string") return { text: value };
  return Buffer.isBuffer(value) ? { blob: value } : {};
}

/** Its code and message go to the caller. */
export class SqlRefusal extends Error {
  override readonly name = "SqlRefusal";
  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

export function asSqlRefusal(error: unknown, prefix = ""): SqlRefusal {
  const violates = String((error as { code?: unknown }).code).startsWith("SQLITE_CONSTRAINT");
  const code = error instanceof SqlRefusal ? error.code : violates ? Code.failedPrecondition : Code.invalidArgument;
  return new SqlRefusal(code, prefix + messageOf(error));
}

/** What is left of the reply's limit, so that a huge result is refused before it fills the memory. */
export class ReplyRoom {
  #bytes = LIMITS.replyBytes;

  take(value: unknown): void {
    this.#bytes -= 4 + (typeof value === "string" || Buffer.isBuffer(value) ? value.length : 4);
    if (this.#bytes >= 0) return;
    throw new SqlRefusal(Code.resourceExhausted, `the result is over ${LIMITS.replyBytes} bytes; add a LIMIT`);
  }
}

export function bindingsOf({ parameters, named }: SqlStatement): unknown[] {
  const byName = Object.entries(named).map(([name, value]) => [name, fromSqlValue(value)]);
  return [...parameters.map(fromSqlValue), ...(byName.length > 0 ? [Object.fromEntries(byName)] : [])];
}

/** The first word of a statement, after any EXPLAIN, and the word after it. */
export function verbOf(sql: string): { verb: string; noun: string; explains: boolean } {
  const tokens = tokenize(sql);
  const at = verbIndex(tokens);
  return { verb: bare(tokens, at), noun: bare(tokens, at + 1), explains: at > 0 };
}

export function prepareQuery(db: Database.Database, { sql }: SqlStatement): Database.Statement<unknown[]> {
  const prepared = db.prepare(sql);
  if (prepared.reader && prepared.readonly) return prepared;
  throw new SqlRefusal(Code.invalidArgument, "Query takes a statement that only reads; use Execute");
}

export function runStatement(
  prepared: Database.Statement<unknown[]>,
  statement: SqlStatement,
  room: ReplyRoom,
): SqlResult {
  const bindings = bindingsOf(statement);
  if (!prepared.reader) return { columns: [], rows: [], changes: prepared.run(...bindings).changes };
  const columns = prepared.columns().map(({ name }) => name);
  const rows = [];
  for (const row of prepared
    .raw()
    .safeIntegers()
    .iterate(...bindings) as Iterable<unknown[]>) {
    for (const value of row) room.take(value);
    rows.push({ values: row.map(toSqlValue) });
  }
  // RETURNING gives one row for each that changed.
  return { columns, rows, changes: prepared.readonly ? 0 : rows.length };
}
