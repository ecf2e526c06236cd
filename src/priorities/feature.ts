import type Database from "better-sqlite3";
import { messageOf, UserError } from "../base/errors.js";
import type { Feature } from "../server/feature.js";
import { isFunction } from "../service/module-check.js";
import { asPriority } from "./policies/transform.js";
import { changePriorities, PRIORITIES, PRIORITY_TABLE } from "./table.js";
import { SAVE_VISITS, saveVisits, VISIT_TABLE } from "./visit-table.js";

/** Gives each call its priority: from the replicated table of clients, and from the configured policies. */
export const priorities: Feature = {
  tables: PRIORITY_TABLE + VISIT_TABLE,
  systemMethods: { [PRIORITIES]: changePriorities, [SAVE_VISITS]: saveVisits },
  moduleKeys: { priority: [isFunction, "a function such as (call, soFar) => ({ priority: 1 })"] },
  inspect: ({ priority: { query } }, db) => query !== undefined && checkQuery(db, query),
  start: async (replica) => (await import("./configured-policies.js")).startPriorities(replica),
};

function checkQuery(db: Database.Database, query: string): void {
  try {
    const statement = db.prepare<[string]>(query);
    if (!statement.reader || !statement.readonly) throw new Error("it is not a SELECT");
    if (statement.columns().length !== 1) throw new Error(`it gives ${statement.columns().length} columns`);
    const found = statement.pluck().get("") ?? undefined;
    if (found !== undefined && asPriority(found) === undefined) throw new Error(`it gives ${JSON.stringify(found)}`);
  } catch (error) {
    const wanted = "a SELECT on its tables that takes the client id as its one ? and gives a priority from 1 to 9";
    throw new UserError(`priority.query must be ${wanted}: ${messageOf(error)}`);
  }
}
