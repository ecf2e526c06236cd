import { z } from "zod";
import type { LocalReplica } from "../driver/local-replica.js";
import type { RunningReplica } from "../replica/running-replica.js";
import { AdminError, type Position } from "../wire/admin.js";
import { Code } from "../wire/call.js";
import { HttpError } from "./http.js";
import type { PriorityTable } from "./page/frames.js";

const SHOWN_ROWS = 100;
const CHANGE_TIMEOUT_MS = 10_000;
const changeSchema = z.strictObject({ client: z.string(), priority: z.int().min(1).max(9).nullable() });

/** From this replica's last commit, so that looking costs the group nothing and works without a majority. */
export function listPriorities({ state, config }: LocalReplica, find: string): PriorityTable {
  if (state === undefined) throw new HttpError(503, "the replica is repairing itself");
  const sql = "SELECT client, priority FROM _eropsar_priorities WHERE instr(client, ?) ORDER BY client LIMIT ?";
  const rows = state.db.prepare<unknown[], PriorityTable["rows"][number]>(sql).all(find, SHOWN_ROWS + 1);
  const { default: fallback, query, file } = config.priority;
  const source = query === undefined ? file && "priority.file" : "priority.query";
  return { rows: rows.slice(0, SHOWN_ROWS), more: rows.length > SHOWN_ROWS, fallback, source };
}

/** A null priority takes the client out of the table. The change is in force on this replica when it resolves. */
export async function changePriority({ admin, logger }: RunningReplica, body: unknown): Promise<Position> {
  const { data } = changeSchema.safeParse(body);
  if (data === undefined) throw new HttpError(400, 'send {"client": text, "priority": 1 to 9, or null}');
  const { client, priority } = data;
  const change = priority === null ? { set: [], unset: [client] } : { set: [{ client, priority }], unset: [] };
  try {
    const position = await admin.ChangePriorities({ ...change, replace: false }, CHANGE_TIMEOUT_MS);
    logger.info({ client, priority }, "a priority was changed in the console");
    await admin.CatchUp({}, CHANGE_TIMEOUT_MS);
    return position;
  } catch (error) {
    if (!(error instanceof AdminError)) throw error;
    throw new HttpError(error.code === Code.invalidArgument ? 400 : 503, error.message);
  }
}
