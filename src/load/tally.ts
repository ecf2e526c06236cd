import { build, type Histogram } from "hdr-histogram-js";
import {
  type Figures,
  OVERTAKINGS,
  type Overtaking,
  PERCENTILES,
  type Percentiles,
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
