import type { Trace } from "../driver/calls.js";
import type { DriverEvent } from "../driver/ports.js";
import type { Rerun } from "../execution/executor/protocol.js";
import { BACKGROUND_PRIORITY } from "../scheduling/decision.js";
import type { RemovalReason } from "../scheduling/history.js";
import { type Stages, stagesOf } from "../server/timing.js";
import { Code, type Reply } from "../wire/call.js";
import { Histogram, increment } from "./families.js";

/** gRPC's status codes are 0 to 16. */
const CODES = 17;

/** What became of the requests of one priority. */
class PriorityTally {
  readonly duration = new Histogram();
  readonly stages: Readonly<Record<keyof Stages, Histogram>> = {
    order: new Histogram(),
    dispatch: new Histogram(),
    process: new Histogram(),
    stabilize: new Histogram(),
  };
  /** By status code. */
  readonly refusals = new Float64Array(CODES);
  rollbacks = 0;
  readonly reruns: Record<Rerun, number> = { resumed: 0, repeated: 0 };
}

/** Counts since the process started, in plain arrays. This is all that metrics add to the path of a call. */
export class Tally {
  /** By method, then status code. Only the service's own methods are here, so callers cannot add labels. */
  readonly calls: ReadonlyMap<string, Float64Array>;
  readonly priorities = Array.from({ length: BACKGROUND_PRIORITY + 1 }, () => new PriorityTally());
  readonly removals: Record<RemovalReason, number> = {
    deadline: 0,
    cancelled: 0,
    crashed: 0,
    disputed: 0,
    queueFull: 0,
    clientShare: 0,
  };
  readonly repairs = { forgot: 0, behind: 0, diverged: 0 };
  decisions = 0;
  disagreements = 0;
  forcedStops = 0;

  constructor(methods: readonly string[]) {
    this.calls = new Map(methods.map((method) => [method, new Float64Array(CODES)]));
  }

  answered(method: string, reply: Reply, startedAt: number, trace: Trace | undefined, now: number): void {
    const code = reply.outcome.code < CODES ? reply.outcome.code : Code.unknown;
    const byCode = this.calls.get(method);
    if (byCode !== undefined) increment(byCode, code);
    const tally = this.priorities[reply.priority];
    if (tally === undefined) return;
    if (isRefusal(reply)) {
      increment(tally.refusals, code);
      return;
    }
    tally.duration.add(now - startedAt);
    if (trace === undefined) return;
    const { order, dispatch, process, stabilize } = stagesOf(trace, now);
    if (order !== undefined) tally.stages.order.add(order);
    if (dispatch !== undefined) tally.stages.dispatch.add(dispatch);
    if (process !== undefined) tally.stages.process.add(process);
    if (stabilize !== undefined) tally.stages.stabilize.add(stabilize);
  }

  observe(event: DriverEvent): void {
    if (event.type === "decided") {
      this.decisions++;
      for (const { reason } of event.applied.removed) this.removals[reason]++;
    } else if (event.type === "undone") {
      for (const { request } of event.entries) {
        const tally = this.priorities[request.priority];
        if (tally !== undefined) tally.rollbacks++;
      }
    } else if (event.type === "rerun") {
      const tally = this.priorities[event.priority];
      if (tally !== undefined) tally.reruns[event.how]++;
    } else if (event.type === "restarted") {
      this.forcedStops++;
    } else if (event.type === "disagreement" || event.type === "waived") {
      this.disagreements++;
    } else if (event.type === "halted" && event.halt.reason in this.repairs) {
      this.repairs[event.halt.reason as keyof Tally["repairs"]]++;
    }
  }
}

/** The status is the group's, not a handler's: the call was shed, timed out, or found no majority. */
export function isRefusal({ position, outcome }: Reply): boolean {
  return position === 0 && outcome.code !== Code.ok;
}
