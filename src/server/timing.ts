import type { Trace } from "../driver/calls.js";
import type { Call, Reply } from "../wire/call.js";

const TIMING_KEY = "eropsar-timing";
/** Wall-clock milliseconds. A caller on the same clock can tell the way there from the way back. */
const ENTERED_KEY = "eropsar-entered";

/** Milliseconds in each stage. A stage is missing when the call ended before it, or a faster replica answered. */
export interface Stages {
  readonly order?: number;
  readonly dispatch?: number;
  readonly process?: number;
  readonly stabilize?: number;
}

export function stagesOf({ submittedAt, decidedAt, executedAt, runMicros }: Trace, answeredAt: number): Stages {
  if (decidedAt === undefined) return {};
  const order = decidedAt - submittedAt;
  if (executedAt === undefined) return { order };
  const process = runMicros / 1000;
  return {
    order,
    dispatch: Math.max(0, executedAt - decidedAt - process),
    process,
    stabilize: answeredAt - executedAt,
  };
}

/** Adds the stages as a trailer, for a caller that asked with the same key. */
export function withTiming(call: Call, reply: Reply, trace: Trace | undefined): Reply {
  if (trace === undefined || !call.metadata.some(({ key }) => key === TIMING_KEY)) return reply;
  const stages = Object.entries(stagesOf(trace, performance.now())).map(([stage, ms]) => `${stage}=${ms.toFixed(3)}`);
  const counts = `resumed=${trace.resumed},repeated=${trace.repeated},rollbacks=${trace.rollbacks}`;
  const value = Buffer.from([...stages, counts].join(","));
  const entered = Buffer.from((performance.timeOrigin + trace.submittedAt).toFixed(3));
  const trailers = [...reply.outcome.trailers, { key: TIMING_KEY, value }, { key: ENTERED_KEY, value: entered }];
  return { ...reply, outcome: { ...reply.outcome, trailers } };
}
