import { decode } from "../base/codec.js";
import { UserError } from "../base/errors.js";
import type { FeatureInTest, TestHost } from "../server/feature.js";
import { Code, type Outcome, outcomeCodec } from "../wire/call.js";
import { listWorkflows } from "./admin.js";
import { advanceCall } from "./advance.js";
import { progressIn } from "./callers.js";
import { dueOf, timetablesOf } from "./schedules.js";
import type { EndRow, WorkflowRow } from "./tables.js";

const CALLS_PER_REQUEST = 1000;
const MOST_REQUESTS = 100_000;

/** In a unit test workflows go as far as they can after each call, and the test's clock ends their sleeps. */
export function workflowsInTest(host: TestHost): FeatureInTest {
  const { db, service } = host;
  const timetables = timetablesOf(service);
  const waiting = new Map<number, (outcome: Outcome) => void>();
  const firstDue = db.prepare<[number], WorkflowRow>(
    "SELECT * FROM _eropsar_workflows WHERE due_at <= ? ORDER BY due_at, priority, id LIMIT 1",
  );
  const endOf = db.prepare<[number], EndRow>("SELECT * FROM _eropsar_workflow_ends WHERE id = ?");
  const failures = db.prepare<[number], EndRow>(
    "SELECT * FROM _eropsar_workflow_ends WHERE number > ? AND NOT has_caller",
  );
  let lastFailure = 0;

  async function advance({ id, method, priority }: WorkflowRow): Promise<void> {
    const { outcome } = await host.order(advanceCall({ id, calls: CALLS_PER_REQUEST }), { priority });
    if (outcome.code !== Code.ok) throw new UserError(`a step of ${method.slice(1)} failed: ${outcome.details}`);
  }

  return {
    async settle() {
      for (const timetable of timetables) {
        const due = dueOf(timetable, db, host.now);
        if (typeof due !== "number") await host.order(due, { priority: timetable.priority });
      }
      for (let requests = 0, due = firstDue.get(host.now); due !== undefined; due = firstDue.get(host.now)) {
        if (++requests > MOST_REQUESTS) throw new UserError(`${due.method.slice(1)} does not come to an end`);
        await advance(due);
      }
      for (const [id, resolve] of waiting) {
        const end = endOf.get(id);
        if (end !== undefined && waiting.delete(id)) resolve(decode(outcomeCodec, end.outcome));
      }
      // A replica would only log these.
      for (const { number, method, outcome } of failures.all(lastFailure)) {
        lastFailure = number;
        throw new UserError(`the workflow ${method.slice(1)} failed: ${decode(outcomeCodec, outcome).details}`);
      }
      const [stuck] = listWorkflows(db, true, 1);
      if (stuck !== undefined) throw new UserError(`the workflow ${stuck.method.slice(1)} is stuck: ${stuck.detail}`);
    },
    dueAt() {
      const next = db.prepare("SELECT min(due_at) FROM _eropsar_workflows WHERE due_at NOT NULL").pluck().get();
      const times = [next, ...timetables.map((timetable) => dueOf(timetable, db, host.now))];
      return Math.min(...times.filter((time) => typeof time === "number"));
    },
    follow({ factory }, first) {
      if (factory !== "workflows") return undefined;
      const progress = progressIn(first);
      if (typeof progress !== "number") return Promise.resolve(progress);
      return new Promise((resolve) => {
        const earlier = waiting.get(progress);
        const answer = (outcome: Outcome): void => {
          earlier?.(outcome);
          resolve({ ...first, outcome });
        };
        waiting.set(progress, answer);
      });
    },
  };
}
