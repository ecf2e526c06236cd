import type Database from "better-sqlite3";
import { messageOf } from "../base/errors.js";
import type { Handler } from "../service/handlers/invoke.js";
import { Code } from "../wire/call.js";
import {
  asSqlRefusal,
  bindingsOf,
  prepareQuery,
  ReplyRoom,
  runStatement,
  SQL_EXECUTE,
  SQL_QUERY,
  SqlRefusal,
  type SqlResult,
  type SqlStatement,
  sqlMethods,
  verbOf,
} from "./statements.js";

interface PlanStep {
  readonly id: number | bigint;
  readonly parent: number | bigint;
  readonly detail: string;
}

const DATA_VERBS = new Set(["select", "values", "with", "insert", "replace", "update", "delete"]);
const SCHEMA_VERBS = new Set(["create", "alter", "drop"]);

/**
 * eropsar.v1.Sql as requests in History. A query comes this way only when reads cannot bypass the log.
 * `checkService` throws unless the service's own code can still start on the schema.
 */
export function sqlHandler(method: string, db: Database.Database, checkService: () => void): Handler | undefined {
  if (method !== SQL_QUERY && method !== SQL_EXECUTE) return undefined;
  const definition = method === SQL_QUERY ? sqlMethods().Query : sqlMethods().Execute;
  const handle = (call: unknown): unknown => {
    const { request } = call as { request: SqlStatement & { statements: SqlStatement[] } };
    return method === SQL_QUERY ? query(db, request) : { results: execute(db, request.statements, checkService) };
  };
  return { definition, handle, answersBy: "return" };
}

function query(db: Database.Database, statement: SqlStatement): SqlResult {
  try {
    const prepared = prepareQuery(db, statement);
    if (!verbOf(statement.sql).explains) refuseRunaway(db, statement);
    return runStatement(prepared, statement, new ReplyRoom());
  } catch (error) {
    throw asSqlRefusal(error);
  }
}

function execute(db: Database.Database, statements: readonly SqlStatement[], checkService: () => void): SqlResult[] {
  if (statements.length === 0) throw new SqlRefusal(Code.invalidArgument, "Execute needs at least one statement");
  const room = new ReplyRoom();
  let changesSchema = false;
  const results = statements.map((statement, index) => {
    try {
      const prepared = db.prepare(statement.sql);
      changesSchema = SCHEMA_VERBS.has(allowedVerb(statement.sql)) || changesSchema;
      refuseRunaway(db, statement);
      return runStatement(prepared, statement, room);
    } catch (error) {
      throw asSqlRefusal(error, statements.length > 1 ? `statement ${index + 1}: ` : "");
    }
  });
  try {
    if (changesSchema) checkService();
  } catch (error) {
    throw new SqlRefusal(Code.failedPrecondition, `the service could not run on that schema: ${messageOf(error)}`);
  }
  return results;
}

function allowedVerb(sql: string): string {
  const { verb, noun, explains } = verbOf(sql);
  if (verb === "create" && noun === "trigger") {
    throw new SqlRefusal(Code.invalidArgument, "a trigger belongs in a migration: its running time cannot be checked");
  }
  if (!explains && (DATA_VERBS.has(verb) || SCHEMA_VERBS.has(verb))) return verb;
  if (!explains && verb === "pragma" && noun === "defer_foreign_keys") return verb;
  const name = explains ? "EXPLAIN" : verb.toUpperCase();
  throw new SqlRefusal(Code.invalidArgument, `Execute does not take ${name}; its statements are one transaction`);
}

/** Nothing can stop a statement on the one writer, so those that may run for ever, or as good as, never start. */
function refuseRunaway(db: Database.Database, statement: SqlStatement): void {
  const plan = db.prepare<unknown[], PlanStep>(`EXPLAIN QUERY PLAN ${statement.sql}`).all(...bindingsOf(statement));
  const refuse = (what: string, fix: string): never => {
    throw new SqlRefusal(Code.invalidArgument, `${what} could hold up the group, and cannot be stopped; ${fix}`);
  };
  /** By a step's id, the scan that repeats whatever comes next under it. */
  const loops = new Map<PlanStep["id"], string | undefined>();
  const repeatedBy = new Map<PlanStep["id"], string | undefined>();
  for (const { id, parent, detail } of plan) {
    if (detail === "RECURSIVE STEP") refuse("a recursive statement", "send its rows as parameters");
    const outer = loops.get(parent);
    // SQLite calls a scan for min() or max() a SEARCH, with no index named.
    const isScan = /^SCAN (?!CONSTANT ROW$)|^SEARCH (?!.* USING )/.test(detail) && !detail.includes(" VIRTUAL TABLE ");
    if (isScan && outer !== undefined) refuse(`${detail} for each row of ${outer}`, "add an index or a join condition");
    if (isScan) loops.set(parent, detail);
    // Any other subquery runs once.
    const inherited = detail.startsWith("CORRELATED ") ? outer : repeatedBy.get(parent);
    repeatedBy.set(id, inherited);
    loops.set(id, inherited);
  }
}
