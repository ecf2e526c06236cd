import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { status } from "@grpc/grpc-js";
import Database from "better-sqlite3";
import type { ConfigInput } from "../../src/config/config.js";
import { seeded } from "../../test/detection/seeded.js";
import { type Answer, arrivals, type Group } from "./group.js";
import { BULK, hashOf, nowMs } from "./service.mjs";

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

const LONG = { ...at(9), "eropsar-timing": "1" };

function medianMs(action: () => void): number {
  const times = Array.from({ length: 5 }, () => {
    const startedAt = nowMs();
    action();
    return nowMs() - startedAt;
  });
  return times.sort((a, b) => a - b)[2];
}

/** Requests that take LONG_MS on an idle core of this machine. */
export function longRequests() {
  const hashIterations = Math.round((100_000 * LONG_MS) / medianMs(() => hashOf("salt", 100_000)));
  return { awaiting: { awaitMs: LONG_MS }, computing: { computeMs: LONG_MS }, "password hash": { hashIterations } };
}

/** The UPDATE of a million rows on plain better-sqlite3, with a core to itself and without its commit. */
export function statementMs(): number {
  const folder = mkdtempSync(join(tmpdir(), "eropsar-"));
  const db = new Database(join(folder, "bare.db"));
  try {
    db.exec(`PRAGMA journal_mode = WAL; ${BULK.schema}; ${BULK.fill}; BEGIN`);
    return medianMs(() => db.exec(BULK.update));
  } finally {
    db.close();
    rmSync(folder, { recursive: true, force: true });
  }
}

/** How long the handler of that UPDATE runs in a group that has nothing else to do, by the entry replica's clock. */
export async function statementInGroupMs(group: Group): Promise<number> {
  const times = [];
  while (times.length < 3) {
    const { code, processMs } = await group.call("Do", { update: true }, LONG);
    if (code !== 0) throw new Error("the statement failed");
    // The reply of a faster replica has no such time.
    if (processMs > 0) times.push(processMs);
  }
  return times.sort((a, b) => a - b)[1];
}

export interface Overload {
  readonly urgentCalls: number;
  readonly shed: number;
  /** In any other way. */
  readonly failed: number;
  /** Of the urgent calls that were served, from the moment each was due. */
  readonly p50Ms: number;
  readonly p99Ms: number;
  readonly maxMs: number;
  readonly finishedPerSecond: number;
  /** What became of long requests after they were overtaken, as their entry replicas saw it. */
  readonly resumed: number;
  readonly repeated: number;
  readonly memoryMb: number;
}

/** Sends long requests until a moment, and gives their answers to come. */
export type LongWork = (group: Group, until: number, seed: number) => Promise<Promise<Answer>[]>;

export const NO_LONG_WORK: LongWork = async () => [];

export function atTwiceCapacity(request: object): LongWork {
  return (group, until, seed) =>
    arrivals(seeded(seed), LONG_PER_SECOND, until - nowMs(), () => group.call("Do", request, LONG));
}

/** There is always one, as from a caller that tries again at once. */
export function oneAtATime(request: object): LongWork {
  return async (group, until) => {
    const calls: Promise<Answer>[] = [];
    while (nowMs() < until) await calls[calls.push(group.call("Do", request, LONG, until - nowMs() + 100)) - 1];
    return calls;
  };
}

/** Long priority-9 requests beside short priority-1 calls. */
export async function overload(group: Group, work: LongWork, measuredMs: number, seed: number): Promise<Overload> {
  const from = nowMs() + WARM_UP_MS;
  const to = from + measuredMs;
  const [long, urgent] = await Promise.all([
    work(group, to, seed),
    arrivals(seeded(seed + 1), URGENT_PER_SECOND, to - nowMs(), async (dueAt) => {
      return { dueAt, ...(await group.call("Do", {}, at(1))) };
    }),
  ]);
  const measured = (await Promise.all(urgent)).filter(({ dueAt }) => dueAt >= from);
  const memoryMb = group.memoryMb();
  await group.drain();

  const latencies = measured.flatMap(({ code, dueAt, endedAt }) => (code === 0 ? endedAt - dueAt : []));
  latencies.sort((a, b) => a - b);
  const percentile = (share: number): number => latencies[Math.ceil(share * latencies.length) - 1] ?? Number.NaN;
  const shed = measured.filter(({ code }) => code === status.RESOURCE_EXHAUSTED).length;
  const answers = (await Promise.all(long)).filter(({ endedAt }) => endedAt >= from);
  const finished = answers.filter(({ code, endedAt }) => code === 0 && endedAt < to);
  return {
    urgentCalls: measured.length,
    shed,
    failed: measured.length - latencies.length - shed,
    p50Ms: percentile(0.5),
    p99Ms: percentile(0.99),
    maxMs: percentile(1),
    finishedPerSecond: (1000 * finished.length) / measuredMs,
    resumed: answers.reduce((sum, { resumed }) => sum + resumed, 0),
    repeated: answers.reduce((sum, { repeated }) => sum + repeated, 0),
    memoryMb,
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
      const { code, endedAt } = await group.call("Do", { awaitMs: workMs }, at(9));
      if (code === 0 && endedAt < endAt) finished++;
    }
  })();
  await arrivals(seeded(seed), urgentPerSecond, durationMs, () => group.call("Do", {}, at(1)));
  await group.drain();
  await caller;
  return (1000 * finished) / durationMs;
}
