import { status } from "@grpc/grpc-js";
import type { ConfigInput } from "../../src/config/config.js";
import { seeded } from "../../test/detection/seeded.js";
import { arrivals, type Group } from "./group.js";
import { nowMs } from "./service.mjs";

const LONG_MS = 200;
const LONG_PER_SECOND = (2 * 1000) / LONG_MS;
const URGENT_PER_SECOND = 20;
/** Long enough for the queue to fill under FIFO. */
const WARM_UP_MS = 4000;

const queue = { requests: 50, perClient: 50 };
const policies = [{ kind: "declared" as const, trusted: ["bench"] }];

export const SCHEDULERS = {
  eropsar: { queue, priority: { policies } },
  "eropsar with guard": { queue, priority: { policies }, starvationGuard: { afterDisplacements: 5 } },
  "no interruption": { queue, priority: { policies, interrupt: false } },
  FIFO: { queue, priority: { policies: [{ kind: "fifo" }] } },
} satisfies Record<string, Partial<ConfigInput>>;

const at = (priority: number): Record<string, string> => ({
  "eropsar-client-id": "bench",
  "eropsar-priority": String(priority),
});

export interface Overload {
  readonly urgentCalls: number;
  readonly shed: number;
  /** In any other way. */
  readonly failed: number;
  /** Of the urgent calls that were served, from the moment each was due. */
  readonly p50Ms: number;
  readonly p99Ms: number;
  readonly finishedPerSecond: number;
  /** The share of the executor's time that went into runs which were undone. */
  readonly wasted: number;
}

/** Long priority-9 requests at twice capacity beside short priority-1 calls. */
export async function overload(group: Group, busy: boolean, measuredMs: number, seed: number): Promise<Overload> {
  const from = nowMs() + WARM_UP_MS;
  const to = from + measuredMs;
  const [long, urgent] = await Promise.all([
    arrivals(seeded(seed), LONG_PER_SECOND, to - nowMs(), () => group.call("Do", { workMs: LONG_MS, busy }, at(9))),
    arrivals(seeded(seed + 1), URGENT_PER_SECOND, to - nowMs(), async (dueAt) => {
      return { dueAt, ...(await group.call("Do", {}, at(1))) };
    }),
  ]);
  const measured = (await Promise.all(urgent)).filter(({ dueAt }) => dueAt >= from);
  await group.drain();

  const latencies = measured.flatMap(({ code, dueAt, endedAt }) => (code === 0 ? endedAt - dueAt : []));
  latencies.sort((a, b) => a - b);
  const shed = measured.filter(({ code }) => code === status.RESOURCE_EXHAUSTED).length;
  const finished = (await Promise.all(long)).filter(
    ({ code, endedAt }) => code === 0 && endedAt >= from && endedAt < to,
  );
  return {
    urgentCalls: measured.length,
    shed,
    failed: measured.length - latencies.length - shed,
    p50Ms: latencies[Math.ceil(0.5 * latencies.length) - 1] ?? Number.NaN,
    p99Ms: latencies[Math.ceil(0.99 * latencies.length) - 1] ?? Number.NaN,
    finishedPerSecond: (1000 * finished.length) / measuredMs,
    wasted: Math.max(0, group.longWorkMs(from, to) - finished.length * LONG_MS) / measuredMs,
  };
}

/** How many priority-9 requests a second one patient caller finishes under a stream of priority-1 calls. */
export async function trickle(
  group: Group,
  workMs: number,
  urgentPerSecond: number,
  durationMs: number,
  seed: number,
): Promise<number> {
  let finished = 0;
  const endAt = nowMs() + durationMs;
  const caller = (async () => {
    while (nowMs() < endAt) {
      const { code, endedAt } = await group.call("Do", { workMs }, at(9));
      if (code === 0 && endedAt < endAt) finished++;
    }
  })();
  await arrivals(seeded(seed), urgentPerSecond, durationMs, () => group.call("Do", {}, at(1)));
  await group.drain();
  await caller;
  return (1000 * finished) / durationMs;
}
