import type { ReplicaRouter } from "../../server/replica-router.js";
import { isRefusal } from "../../telemetry/tally.js";
import type { Reply } from "../../wire/call.js";

/** Calls of one priority that took about as long. Those of several replicas simply add up. */
export interface Bin {
  readonly priority: number;
  readonly bucket: number;
  readonly count: number;
}

export const REFUSED_BUCKET = 0;
/** So a bucket's middle is within 5% of all that it holds. */
const BUCKETS_PER_DOUBLING = 8;
const SHORTEST_MS = 0.01;
const BUCKETS = 256;

export function millisecondsOf(bucket: number): number {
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
