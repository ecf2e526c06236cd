import { status } from "@grpc/grpc-js";
import { build, type Histogram } from "hdr-histogram-js";
import type { LoadCall } from "./calls.js";
import {
  type ErrorCount,
  type Figures,
  type Interval,
  OVERTAKINGS,
  type Overtaking,
  PERCENTILES,
  type Percentiles,
  type Results,
  STAGES,
  type Stage,
} from "./results.js";

/** One finished call. */
export interface Sample {
  readonly kind: "ok" | "errors" | "sheds";
  /** Missing for a refusal, which says nothing about how long service takes. */
  readonly latencyMs: number | undefined;
  /** The parts of the eropsar-timing trailer. */
  readonly timing: Readonly<Partial<Record<Stage | Overtaking, number>>>;
}

export function rounded(value: number): number {
  return Math.round(value * 1000) / 1000;
}

/** Times to three significant digits, in constant memory. */
export class Times {
  readonly #microseconds: Histogram = build({ numberOfSignificantValueDigits: 3 });
  #minMs = Number.POSITIVE_INFINITY;
  #maxMs = 0;
  #sumMs = 0;

  add(milliseconds: number): void {
    this.#microseconds.recordValue(Math.max(0, Math.round(milliseconds * 1000)));
    this.#minMs = Math.min(this.#minMs, milliseconds);
    this.#maxMs = Math.max(this.#maxMs, milliseconds);
    this.#sumMs += milliseconds;
  }

  percentiles(): Percentiles | null {
    const count = this.#microseconds.totalCount;
    if (count === 0) return null;
    const at = (percent: number): number =>
      Math.min(this.#microseconds.getValueAtPercentile(percent) / 1000, this.#maxMs);
    const named = Object.entries(PERCENTILES).map(([name, percent]) => [name, rounded(at(percent))]);
    const [min, mean, max] = [this.#minMs, this.#sumMs / count, this.#maxMs].map(rounded);
    return { min, mean, ...Object.fromEntries(named), max };
  }
}

/** The running figures of one group of calls. */
export class Tally {
  readonly #counts = { ok: 0, errors: 0, sheds: 0, rollbacks: 0, resumed: 0, repeated: 0 };
  readonly #latency = new Times();
  readonly #stages = STAGES.map((stage) => ({ stage, sumMs: 0, count: 0 }));

  add({ kind, latencyMs, timing }: Sample): void {
    this.#counts[kind]++;
    for (const count of OVERTAKINGS) this.#counts[count] += timing[count] ?? 0;
    if (latencyMs !== undefined) this.#latency.add(latencyMs);
    for (const sums of this.#stages) {
      const spentMs = timing[sums.stage];
      if (spentMs === undefined) continue;
      sums.sumMs += spentMs;
      sums.count++;
    }
  }

  figures(overMs: number): Figures {
    const { ok, errors, sheds } = this.#counts;
    const reported = this.#stages.filter(({ count }) => count > 0);
    return {
      calls: ok + errors + sheds,
      ...this.#counts,
      okPerSecond: overMs > 0 ? rounded((ok * 1000) / overMs) : 0,
      latencyMs: this.#latency.percentiles(),
      stagesMs: Object.fromEntries(reported.map(({ stage, sumMs, count }) => [stage, rounded(sumMs / count)])),
    };
  }
}

/** A tally for each key. */
export class Tallies<Key extends string | number> {
  readonly #byKey = new Map<Key, Tally>();

  /** Keys past `limit` share the tally of `overflow`. */
  constructor(private readonly bound?: { readonly limit: number; readonly overflow: Key }) {}

  add(key: Key, sample: Sample): void {
    const kept =
      this.bound && this.#byKey.size >= this.bound.limit && !this.#byKey.has(key) ? this.bound.overflow : key;
    const tally = this.#byKey.get(kept) ?? new Tally();
    this.#byKey.set(kept, tally);
    tally.add(sample);
  }

  figures(overMs: number): [Key, Figures][] {
    const sorted = [...this.#byKey].sort(([a], [b]) => (a < b ? -1 : 1));
    return sorted.map(([key, tally]) => [key, tally.figures(overMs)]);
  }
}

const MAX_CLIENT_ROWS = 100;
const TIMER_SLACK_MS = 5;
const EXAMPLE_LENGTH = 200;

/** How a call ended. */
export interface Ending {
  readonly code: status;
  readonly details: string;
  readonly priority: number | undefined;
  readonly timing: Sample["timing"];
}

export const NOT_SENT: Ending = {
  code: status.DEADLINE_EXCEEDED,
  details: "its time ran out while it waited in the load generator",
  priority: undefined,
  timing: {},
};

export interface Progress {
  ok: number;
  errors: number;
  sheds: number;
}

type Measurements = Omit<
  Results,
  "version" | "target" | "startedAt" | "passed" | "failures" | "thresholds" | "events" | "warmupMs"
>;

/** Sorts finished calls into the figures of a run. Times are milliseconds since its start. */
export class Recorder {
  /** Counts since the start, warm-up included. */
  readonly progress: Progress = { ok: 0, errors: 0, sheds: 0 };
  readonly #total = new Tally();
  readonly #priorities = new Tallies<number>();
  readonly #clients = new Tallies<string>({ limit: MAX_CLIENT_ROWS, overflow: "(others)" });
  readonly #methods = new Tallies<string>();
  readonly #errors = new Map<string, ErrorCount>();
  readonly #sendDelay = new Times();
  readonly #timeline: Interval[] = [];
  #interval = new Tallies<number>();
  #lastOkMs = 0;

  /** `priorityOf` holds what is known of each client's priority; replies update it. */
  constructor(
    private readonly warmupMs: number,
    private readonly timeoutMs: number,
    private readonly priorityOf: Map<string, number>,
  ) {}

  record(call: LoadCall, ending: Ending, dueMs: number, sentMs: number, endedMs: number): void {
    const shed = ending.code === status.RESOURCE_EXHAUSTED;
    const kind = call.expected.includes(ending.code) ? "ok" : shed ? "sheds" : "errors";
    // Without a majority, a call waits out its time and then ends as UNAVAILABLE.
    const ranOut = ending.code === status.DEADLINE_EXCEEDED || endedMs - dueMs >= this.timeoutMs - TIMER_SLACK_MS;
    const waited = kind === "ok" || ranOut;
    const sample: Sample = { kind, latencyMs: waited ? endedMs - dueMs : undefined, timing: ending.timing };
    // A call that was shed or timed out has no priority in its trailer, so it counts under its client's latest.
    if (ending.priority !== undefined) this.priorityOf.set(call.clientId, ending.priority);
    const priority = this.priorityOf.get(call.clientId) ?? 0;

    this.progress[kind]++;
    this.#interval.add(priority, sample);
    if (dueMs < this.warmupMs) return;
    this.#total.add(sample);
    this.#priorities.add(priority, sample);
    this.#clients.add(call.clientId, sample);
    this.#methods.add(call.method.name, sample);
    this.#sendDelay.add(sentMs - dueMs);
    if (kind === "ok") this.#lastOkMs = endedMs;
    else this.#countError(call.method.name, ending);
  }

  closeInterval(endMs: number): void {
    const lengthMs = endMs - (this.#timeline.at(-1)?.endMs ?? 0);
    const priorities = this.#interval
      .figures(lengthMs)
      .map(([priority, { okPerSecond, errors, sheds, latencyMs }]) => ({
        priority,
        okPerSecond,
        failedPerSecond: rounded(((errors + sheds) * 1000) / lengthMs),
        p99Ms: latencyMs?.p99 ?? null,
      }));
    this.#timeline.push({ endMs: Math.round(endMs), priorities });
    this.#interval = new Tallies();
  }

  /** Rates cover the time in which calls were sent, and longer if good replies kept coming. */
  measurements(sendingEndedMs: number): Measurements {
    const overMs = Math.max(0, Math.max(sendingEndedMs, this.#lastOkMs) - this.warmupMs);
    return {
      measuredMs: Math.round(overMs),
      total: this.#total.figures(overMs),
      priorities: this.#priorities.figures(overMs).map(([priority, figures]) => ({ priority, ...figures })),
      clients: this.#clients.figures(overMs).map(([client, figures]) => ({ client, ...figures })),
      methods: this.#methods.figures(overMs).map(([method, figures]) => ({ method, ...figures })),
      errors: [...this.#errors.values()].sort((a, b) => b.count - a.count),
      sendDelayMs: this.#sendDelay.percentiles(),
      timeline: this.#timeline,
    };
  }

  #countError(method: string, ending: Ending): void {
    const name = ending === NOT_SENT ? "NOT_SENT" : (status[ending.code] ?? String(ending.code));
    const key = `${method} ${name}`;
    const known = this.#errors.get(key);
    const example = known?.example ?? ending.details.slice(0, EXAMPLE_LENGTH);
    this.#errors.set(key, { method, status: name, count: (known?.count ?? 0) + 1, example });
  }
}
