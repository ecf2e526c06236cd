import type { Rerun } from "../../execution/executor/protocol.js";
import { BACKGROUND_PRIORITY } from "../../scheduling/decision.js";
import type { ReplicaRouter } from "../../server/replica-router.js";
import { isRefusal } from "../../telemetry/tally.js";
import type { Reply } from "../../wire/call.js";
import type { PriorityLoad } from "../page/frames.js";

/** Calls of one priority that took about as long. Those of several replicas simply add up. */
export interface Bin {
  readonly priority: number;
  readonly bucket: number;
  readonly count: number;
}

const REFUSED_BUCKET = 0;
/** So a bucket's middle is within 5% of all that it holds. */
const BUCKETS_PER_DOUBLING = 8;
const SHORTEST_MS = 0.01;
const BUCKETS = 256;

function millisecondsOf(bucket: number): number {
  return SHORTEST_MS * 2 ** (bucket / BUCKETS_PER_DOUBLING);
}

/** Times the calls that this replica answers, from its creation until it is closed. */
export class CallSampler {
  readonly #counts = new Map<number, number>();

  constructor(private readonly router: ReplicaRouter) {
    router.on("answered", this.#answered);
  }

  /** The calls since the last time. */
  take(): Bin[] {
    const bins = Array.from(this.#counts, ([key, count]) => ({
      priority: Math.floor(key / BUCKETS),
      bucket: key % BUCKETS,
      count,
    }));
    this.#counts.clear();
    return bins;
  }

  close(): void {
    this.router.off("answered", this.#answered);
  }

  readonly #answered = (_admission: unknown, reply: Reply, startedAt: number): void => {
    const exact = Math.log2((performance.now() - startedAt) / SHORTEST_MS) * BUCKETS_PER_DOUBLING;
    const bucket = isRefusal(reply) ? REFUSED_BUCKET : Math.min(BUCKETS - 1, Math.max(1, Math.round(exact)));
    const key = reply.priority * BUCKETS + bucket;
    this.#counts.set(key, (this.#counts.get(key) ?? 0) + 1);
  };
}

type Count = "rollbacks" | Rerun;

interface Slice {
  readonly startedAt: number;
  readonly bins: Bin[];
  /** By priority. */
  readonly counts: Record<Count, number[]>;
}

const SLICES = 5;
/** Far more than sixteen replicas send in a second. */
const BINS_PER_SLICE = 100_000;

/** The whole group's calls over the last few seconds, by priority. */
export class LoadWindow {
  #slice: Slice;
  #slices: Slice[];
  #peakQueue: number[] = [];

  constructor(now: number) {
    this.#slice = newSlice(now);
    this.#slices = [this.#slice];
  }

  answered(bins: readonly Bin[]): void {
    for (const bin of bins) if (this.#slice.bins.length < BINS_PER_SLICE) this.#slice.bins.push(bin);
  }

  count(what: Count, priority: number): void {
    const counts = this.#slice.counts[what];
    counts[priority] = (counts[priority] ?? 0) + 1;
  }

  queued(queue: Float64Array): void {
    this.#peakQueue = Array.from(queue, (count, priority) => Math.max(count, this.#peakQueue[priority] ?? 0));
  }

  /** Sums up the window, and moves it on by one slice. Priorities with nothing to show are left out. */
  advance(now: number): PriorityLoad[] {
    const seconds = (now - (this.#slices[0]?.startedAt ?? now)) / 1000;
    const bins = this.#slices.flatMap((slice) => slice.bins).sort((a, b) => a.bucket - b.bucket);
    const loads: PriorityLoad[] = [];
    for (let priority = 1; priority < BACKGROUND_PRIORITY; priority++) {
      const own = bins.filter((bin) => bin.priority === priority);
      const served = own.filter(({ bucket }) => bucket !== REFUSED_BUCKET);
      const rateOf = (what: Count): number =>
        this.#slices.reduce((sum, { counts }) => sum + (counts[what][priority] ?? 0), 0) / seconds;
      const queued = this.#peakQueue[priority] ?? 0;
      if (own.length + rateOf("rollbacks") + queued === 0) continue;
      loads.push({
        priority,
        calls: countOf(served) / seconds,
        refused: (countOf(own) - countOf(served)) / seconds,
        rollbacks: rateOf("rollbacks"),
        resumed: rateOf("resumed"),
        repeated: rateOf("repeated"),
        queued,
        p50Ms: percentileMs(served, 0.5),
        p99Ms: percentileMs(served, 0.99),
      });
    }
    this.#slice = newSlice(now);
    this.#slices = [...this.#slices, this.#slice].slice(-SLICES);
    this.#peakQueue = [];
    return loads;
  }
}

function newSlice(startedAt: number): Slice {
  return { startedAt, bins: [], counts: { rollbacks: [], resumed: [], repeated: [] } };
}

function countOf(bins: readonly Bin[]): number {
  return bins.reduce((sum, { count }) => sum + count, 0);
}

function percentileMs(sorted: readonly Bin[], fraction: number): number | undefined {
  let left = countOf(sorted) * fraction;
  for (const { bucket, count } of sorted) {
    left -= count;
    if (left <= 0) return millisecondsOf(bucket);
  }
  return undefined;
}
