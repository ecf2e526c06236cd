import { z } from "zod";
import type { RunningReplica } from "../replica/running-replica.js";
import { AdminError } from "../wire/admin.js";
import { Code } from "../wire/call.js";
import { countWorkflows, listWorkflows } from "../workflows/admin.js";
import { HttpError } from "./http.js";
import type { WorkflowsView } from "./page/frames.js";

const SHOWN_ROWS = 50;
const CHANGE_TIMEOUT_MS = 10_000;
const mendingSchema = z.strictObject({ id: z.int().min(1), cancel: z.boolean() });

/** From this replica's last commit, so that looking costs the group nothing and works without a majority. */
export function viewWorkflows({ state, service }: RunningReplica): WorkflowsView | null {
  if (service.module.workflows === undefined) return null;
  if (state === undefined) throw new HttpError(503, "the replica is repairing itself");
  return { ...countWorkflows(state.db), workflows: listWorkflows(state.db, false, SHOWN_ROWS) };
}

export async function mendWorkflow({ admin, logger }: RunningReplica, body: unknown): Promise<object> {
  const { data } = mendingSchema.safeParse(body);
  if (data === undefined) throw new HttpError(400, 'send {"id": a number, "cancel": true, or false to retry}');
  try {
    const mended = await admin.MendWorkflows({ ids: [data.id], cancel: data.cancel }, CHANGE_TIMEOUT_MS);
    logger.info({ workflow: data.id }, `a workflow was ${data.cancel ? "cancelled" : "retried"} in the console`);
    await admin.CatchUp({}, CHANGE_TIMEOUT_MS);
    return mended;
  } catch (error) {
    if (!(error instanceof AdminError)) throw error;
    throw new HttpError(
      error.code === Code.notFound || error.code === Code.failedPrecondition ? 409 : 503,
      error.message,
    );
  }
}
