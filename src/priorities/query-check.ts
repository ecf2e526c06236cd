import type Database from "better-sqlite3";
import { messageOf, UserError } from "../base/errors.js";
import type { Config } from "../config/config.js";
import { loadService, type Service, type ServiceModule } from "../service/load-service.js";
import { asPriority } from "./sqlite-file.js";

/** Loads the service, and tries `priority.query` on the scratch database that has its tables. */
export async function loadCheckedService(
  source: string | ServiceModule,
  config: Config,
  stateFile?: string,
): Promise<Service> {
  const { query } = config.priority;
  const inspect = query === undefined ? undefined : (db: Database.Database): void => checkQuery(db, query);
  const service = await loadService(source, { initialState: config.initialState, stateFile, inspect });
  if (query === undefined || service.module.services !== undefined) return service;
  throw new UserError("priority.query needs a service whose state is in SQLite; use priority.file instead");
}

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
