import type Database from "better-sqlite3";
import type { LocalReplica } from "../driver/local-replica.js";
import type { Call } from "../wire/call.js";
import { failureCall, mendCall, NO_RESULT } from "./table.js";

/** How far the replicas' clocks may differ without anybody being wrong. */
const SLACK_MS = 1000;
const ROWS_PER_STEP = 256;
const STEP_MS = 250;

export interface Pending {
  readonly key: string;
  readonly name: string;
  readonly state: "waiting" | "running" | "failed";
  readonly attempts: number;
  readonly dueAt: number | null;
}

type Seen = Map<string, { readonly dueAt: number; readonly since: number }>;

/**
 * An effect falls due by the wall clock. If that ran ahead and was put right, the effect would wait for the whole error.
 * This finds those that are due later than any can be, waits out their longest wait by the monotonic clock, and
 * makes them due with calls that every release carries out alike.
 */
export class EarlyClock {
  #page: Database.Statement<[string], Pending> | undefined;
  #after = "";
  #stepAt = 0;
  #lastPass: Seen = new Map();
  #thisPass: Seen = new Map();
  /** The committed state shows what was last ordered only from here on. */
  #knownAt = 0;

  constructor(
    private readonly replica: LocalReplica,
    private readonly longestWaitMs: (effect: Pending) => number,
  ) {
    replica.on("incarnation", () => {
      this.#page = replica.state?.db.prepare(`SELECT key, name, state, attempts, due_at AS dueAt FROM _eropsar_effects
        WHERE key > ? ORDER BY key LIMIT ${ROWS_PER_STEP}`);
    });
  }

  /** Looks at the next few effects. Only the coordinator calls it. */
  step(committed: number): void {
    if (committed < this.#knownAt || performance.now() < this.#stepAt) return;
    this.#stepAt = performance.now() + STEP_MS;
    const page = this.replica.guard(() => this.#page?.all(this.#after)) ?? [];
    const overdue = page.filter((effect) => this.#isOverdue(effect));
    this.#after = page[ROWS_PER_STEP - 1]?.key ?? "";
    if (this.#after === "") [this.#lastPass, this.#thisPass] = [this.#thisPass, new Map()];
    if (overdue.length > 0) void this.#makeDue(overdue);
  }

  #isOverdue(effect: Pending): boolean {
    const { key, dueAt } = effect;
    const longestMs = this.longestWaitMs(effect);
    if (dueAt === null || dueAt <= Date.now() + longestMs + SLACK_MS) return false;
    const earlier = this.#lastPass.get(key);
    const since = earlier?.dueAt === dueAt ? earlier.since : performance.now();
    this.#thisPass.set(key, { dueAt, since });
    return performance.now() - since >= longestMs;
  }

  async #makeDue(effects: readonly Pending[]): Promise<void> {
    const { config, logger } = this.replica;
    logger.warn({ effects: effects.length }, "effects were timed by a clock that ran ahead, and are made due");
    const keys = effects.flatMap(({ key, state }) => (state === "waiting" ? [key] : []));
    const calls: Call[] = effects
      .filter(({ state }) => state === "running")
      .map(({ key, attempts }) => failureCall({ key, attempt: attempts, error: NO_RESULT, retryInMs: 0 }));
    if (keys.length > 0) calls.push(mendCall({ keys, discard: false }));
    this.#knownAt = Number.POSITIVE_INFINITY;
    const replies = await Promise.all(calls.map((call) => this.replica.order(call, { timeoutMs: config.deadlineMs })));
    this.#knownAt = Math.max(...replies.map(({ position }) => position));
  }
}
