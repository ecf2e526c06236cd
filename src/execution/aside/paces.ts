import type { Run } from "../../state/run.js";

/** A method at one priority, whose runs have lately spent this long outside the database. */
export interface SlowKind {
  readonly method: string;
  readonly priority: number;
  readonly slowMs: number;
}

interface Pace {
  lastMs: number | undefined;
  /** 0 for a kind that is quick. */
  slowMs: number;
  quickRuns: number;
}

/** What a call of the database costs more from another process. */
const FORWARDING_MS = 0.15;
const SLOW_MS = 3;
/** A first run is cold, so it takes more to convince. */
const SLOW_AT_FIRST_MS = 50;
const QUICK_RUNS_TO_RETURN = 32;
/** All that is known of a run that had to be killed. */
const STUBBORN_MS = 1000;

/** The time of a run so far that running aside would keep, less what that would cost. */
export function keepableMsOf(run: Run): number {
  return performance.now() - run.startedAt - run.databaseMs - FORWARDING_MS * run.databaseCalls;
}

/** Learns which calls are worth running aside. It affects only speed, so replicas need not agree on it. */
export class Paces {
  /** By method, then by priority. */
  readonly #paces = new Map<string, Pace[]>();

  constructor(
    known: readonly SlowKind[],
    /** The serial of a request that is slow, whatever its method. */
    private stubborn: number | undefined,
    private readonly changed: (slow: readonly SlowKind[]) => void,
  ) {
    for (const { method, priority, slowMs } of known) this.#paceOf(method, priority).slowMs = slowMs;
  }

  /** 0 for a call that is expected to be quick. */
  slowMsOf({ method, circumstances: { priority, serial } }: Run): number {
    const pace = this.#paceOf(method, priority);
    if (serial === this.stubborn) {
      this.stubborn = undefined;
      this.#set(pace, STUBBORN_MS);
    }
    return pace.slowMs;
  }

  observe({ method, circumstances: { priority } }: Run, keepableMs: number, interrupted: boolean): void {
    const pace = this.#paceOf(method, priority);
    if (keepableMs < SLOW_MS) {
      if (interrupted) return;
      pace.lastMs = 0;
      if (pace.slowMs > 0 && ++pace.quickRuns >= QUICK_RUNS_TO_RETURN) this.#set(pace, 0);
    } else if (pace.slowMs > 0) {
      this.#set(pace, interrupted ? Math.max(pace.slowMs, keepableMs) : keepableMs);
    } else if (interrupted || priority > 1) {
      // It takes two in a row, because a busy machine holds up a quick one now and then.
      const lastMs = pace.lastMs ?? (interrupted || keepableMs >= SLOW_AT_FIRST_MS ? keepableMs : 0);
      pace.lastMs = keepableMs;
      if (lastMs > 0) this.#set(pace, Math.min(lastMs, keepableMs));
    }
  }

  #set(pace: Pace, slowMs: number): void {
    const isNews = pace.slowMs > 0 !== slowMs > 0;
    pace.slowMs = slowMs;
    pace.quickRuns = 0;
    if (!isNews) return;
    this.changed(
      [...this.#paces].flatMap(([method, paces]) =>
        paces.flatMap(({ slowMs }, priority) => (slowMs > 0 ? { method, priority, slowMs } : [])),
      ),
    );
  }

  #paceOf(method: string, priority: number): Pace {
    let paces = this.#paces.get(method);
    if (paces === undefined) {
      paces = [];
      this.#paces.set(method, paces);
    }
    paces[priority] ??= { lastMs: undefined, slowMs: 0, quickRuns: 0 };
    return paces[priority];
  }
}
