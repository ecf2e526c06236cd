/** What a run measured. This is the JSON that `eropsar load --json` prints. */
export interface Results {
  readonly version: 1;
  readonly target: string;
  readonly startedAt: string;
  /** The time that the figures cover: the run without its warm-up. */
  readonly measuredMs: number;
  readonly warmupMs: number;
  /** No threshold was missed, and `failures` is empty. */
  readonly passed: boolean;
  readonly failures: readonly string[];
  readonly thresholds: readonly Verdict[];
  readonly total: Figures;
  /** Priority 0 stands for calls whose priority is not known. */
  readonly priorities: readonly (Figures & { readonly priority: number })[];
  readonly clients: readonly (Figures & { readonly client: string })[];
  readonly methods: readonly (Figures & { readonly method: string })[];
  readonly errors: readonly ErrorCount[];
  /** How long after they were due the calls left. It is part of their latency. */
  readonly sendDelayMs: Percentiles | null;
  readonly events: readonly { readonly atMs: number; readonly text: string }[];
  readonly timeline: readonly Interval[];
}

export const STAGES = ["order", "dispatch", "process", "stabilize"] as const;
export type Stage = (typeof STAGES)[number];

/** How often calls were undone, and how often they then went on where they were or started again. */
export const OVERTAKINGS = ["rollbacks", "resumed", "repeated"] as const;
export type Overtaking = (typeof OVERTAKINGS)[number];

export const PERCENTILES = { p50: 50, p90: 90, p95: 95, p99: 99, p999: 99.9 } as const;
export type Percentiles = Readonly<Record<keyof typeof PERCENTILES | "min" | "mean" | "max", number>>;

export interface Figures extends Readonly<Record<Overtaking, number>> {
  /** ok + errors + sheds. */
  readonly calls: number;
  readonly ok: number;
  readonly errors: number;
  readonly sheds: number;
  readonly okPerSecond: number;
  /** Of the calls that were ok or ran out of time. Quick refusals would flatter it. */
  readonly latencyMs: Percentiles | null;
  /** The mean over the replies that reported the stage. */
  readonly stagesMs: Partial<Record<Stage, number>>;
}

export interface ErrorCount {
  readonly method: string;
  readonly status: string;
  readonly count: number;
  readonly example: string;
}

/** The calls that ended in one slice of the run, warm-up included. */
export interface Interval {
  readonly endMs: number;
  readonly priorities: readonly {
    readonly priority: number;
    readonly okPerSecond: number;
    readonly failedPerSecond: number;
    readonly p99Ms: number | null;
  }[];
}

export interface Verdict {
  readonly threshold: string;
  /** Null when no call matched, which counts as a miss. */
  readonly actual: number | null;
  readonly unit: string;
  readonly passed: boolean;
}
