import type Database from "better-sqlite3";
import { decode, uint } from "../base/codec.js";
import type { FeatureHost } from "../server/feature.js";
import { AdminError, type AdminHandlers, positionOf } from "../wire/admin.js";
import { Code } from "../wire/call.js";
import { CAPABILITY, mendWorkflowsCall, type WorkflowMending } from "./system-methods.js";
import type { WorkflowState } from "./tables.js";

export interface WorkflowInfo {
  readonly id: number;
  readonly method: string;
  readonly state: WorkflowState;
  readonly key: string;
  readonly client: string;
  readonly priority: number;
  readonly startedAt: number;
  /** 0 unless it waits for a time. */
  readonly dueAt: number;
  /** What it waits for, or why it is stuck. */
  readonly detail: string;
}

/** Those that have not begun count as waiting. */
export interface WorkflowCounts {
  readonly running: number;
  readonly waiting: number;
  readonly stuck: number;
}

declare module "../wire/admin.js" {
  interface AdminMethods {
    ListWorkflows: [{ readonly stuckOnly: boolean }, WorkflowCounts & { readonly workflows: readonly WorkflowInfo[] }];
    MendWorkflows: [WorkflowMending, { readonly count: number }];
  }
}

const MOST_LISTED = 1000;
/** The first term lets SQLite use the index, which leaves out those that wait. */
const inState = (state: "running" | "stuck"): string => `state IN ('running', 'stuck') AND state = '${state}'`;

export function countWorkflows(db: Database.Database): WorkflowCounts {
  const countOf = (state: "running" | "stuck"): string =>
    `(SELECT count(*) FROM _eropsar_workflows WHERE ${inState(state)})`;
  const open = "coalesce((SELECT value FROM _eropsar_workflow_counts WHERE name = 'open'), 0)";
  const counts = db
    .prepare(`SELECT ${countOf("running")}, ${countOf("stuck")}, ${open}`)
    .raw()
    .get();
  const [running, stuck, all] = counts as [number, number, number];
  return { running, waiting: all - running - stuck, stuck };
}

/** Stuck ones first, then running ones, each oldest first. */
export function listWorkflows(db: Database.Database, stuckOnly: boolean, most: number = MOST_LISTED): WorkflowInfo[] {
  const conditions = [
    inState("stuck"),
    ...(stuckOnly ? [] : [inState("running"), "state IN ('waiting', 'scheduled')"]),
  ];
  const listed: WorkflowInfo[] = [];
  for (const condition of conditions) {
    const select = db.prepare<
      [number],
      WorkflowInfo
    >(`SELECT id, method, state, coalesce(key, '') AS key, client, priority,
      started_at AS startedAt, coalesce(due_at, 0) AS dueAt, detail FROM _eropsar_workflows WHERE ${condition} ORDER BY id LIMIT ?`);
    listed.push(...select.all(most - listed.length));
  }
  return listed;
}

export function workflowsAdmin(replica: FeatureHost): Partial<AdminHandlers> {
  return {
    async ListWorkflows({ stuckOnly }, timeoutMs) {
      const { db } = await replica.currentState(timeoutMs);
      return { ...countWorkflows(db), workflows: listWorkflows(db, stuckOnly) };
    },

    async MendWorkflows(mending, timeoutMs) {
      // A replica of the first release would stop at a request that it does not know.
      if (!replica.router.admits(CAPABILITY)) {
        throw new AdminError(Code.failedPrecondition, "not every replica runs a service that has workflows");
      }
      const reply = await replica.order(mendWorkflowsCall(mending), { timeoutMs });
      positionOf(reply);
      return { count: decode(uint, reply.outcome.messages[0] ?? Buffer.of(0)) };
    },
  };
}
