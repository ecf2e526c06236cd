import { setTimeout as sleep } from "node:timers/promises";
import type Database from "better-sqlite3";
import { decode } from "../base/codec.js";
import { type DueLane, DueTimes } from "../driver/due-times.js";
import type { Ordered } from "../driver/local-replica.js";
import type { FeatureHost } from "../server/feature.js";
import { Code, type Outcome } from "../wire/call.js";
import { advanceCall, progressCodec } from "./advance.js";
import { dueOf, type Timetable } from "./schedules.js";
import { CAPABILITY, stallCall } from "./system-methods.js";

const POLL_MS = 25;
/** Of `queue.requests`, at each priority. Each has a request or two in the queue, where callers need room too. */
const MOVING_SHARE = 1 / 8;
/** A long slice spreads the cost of a request, and a short one loses less when it is overtaken. */
const SLICE_MS = { shortest: 3, first: 10, longest: 40 };
const SLICE_FACTOR = 1.25;
const MAX_CALLS = 100_000;
const PAUSE_MS = 250;
const SCHEDULE_CHECK_MS = 1000;
const PRIORITIES = [1, 2, 3, 4, 5, 6, 7, 8, 9];

interface Due {
  readonly id: number;
  readonly method: string;
}

/** On the coordinator, orders the next request of each workflow that is due, and fires the schedules. */
export class Dispatcher {
  /** By priority. */
  readonly #lanes: ReadonlyMap<number, DueLane<number>>;
  readonly #checkAt = new Map<Timetable, number>();
  #due: Database.Statement<[number, number, number], Due> | undefined;
  #closed = false;

  constructor(
    private readonly replica: FeatureHost,
    timetables: readonly Timetable[],
  ) {
    const times = new DueTimes<number>(replica, "_eropsar_workflows", ["priority"]);
    this.#lanes = new Map(PRIORITIES.map((priority) => [priority, times.addLane(priority)]));
    for (const timetable of timetables) this.#checkAt.set(timetable, 0);
    const timer = setInterval(() => this.#poll(), POLL_MS).unref();
    replica.onClose(() => {
      this.#closed = true;
      clearInterval(timer);
    });
    replica.on("committed", () => this.#poll());
    replica.on("incarnation", () => {
      this.#due = replica.state?.db.prepare(`SELECT id, method FROM _eropsar_workflows
        WHERE priority = ? AND due_at <= ? ORDER BY due_at LIMIT ?`);
    });
  }

  get #active(): boolean {
    return !this.#closed && this.replica.coordinates;
  }

  #poll(): void {
    const { replica } = this;
    if (!this.#active || !replica.router.view().ready || !replica.router.admits(CAPABILITY)) return;
    const now = Date.now();
    for (const [priority, { taken, take, isDue }] of this.#lanes) {
      let room = Math.ceil(replica.config.queue.requests * MOVING_SHARE);
      for (const until of taken.values()) if (until === Number.POSITIVE_INFINITY) room--;
      if (room === 0 || !isDue(now)) continue;
      const due = replica.guard(() => this.#due?.all(priority, now, room + taken.size));
      for (const row of due?.filter(({ id }) => !taken.has(id)).slice(0, room) ?? []) {
        take(row.id, Number.POSITIVE_INFINITY);
        void this.#move(row, priority).then((position) => take(row.id, position));
      }
    }
    for (const [timetable, checkAt] of this.#checkAt) if (performance.now() >= checkAt) void this.#fire(timetable, now);
  }

  /** Orders requests until the workflow waits or ends. Returns the position of the last. */
  async #move(due: Due, priority: number): Promise<number> {
    const { replica } = this;
    let [calls, sliceMs] = [1, SLICE_MS.first];
    const order = async (): Promise<Ordered & { calls: number }> => {
      const asked = { id: due.id, calls };
      return { ...(await replica.orderAt(priority, advanceCall(asked), replica.config.deadlineMs)), ...asked };
    };
    const ordered = [order()];
    let position = 0;
    let failed: Outcome | undefined;
    let goesOn = true;
    for (let next = ordered.shift(); next !== undefined; next = ordered.shift()) {
      const reply = await next;
      position = Math.max(position, reply.position);
      if (reply.outcome.code !== Code.ok) failed ??= reply.outcome;
      const wants = failed ? "wait" : decode(progressCodec, reply.outcome.messages[0] as Buffer).next;
      goesOn &&= (wants === "step" || wants === "repeat") && this.#active;
      if (wants === "stuck") this.#warnStuck(due);
      sliceMs = nextSliceMs(sliceMs, reply.trace?.rollbacks ?? 0);
      calls = wants === "repeat" ? resized(reply.calls, reply.trace?.runMicros ?? 0, sliceMs) : 1;
      // A second slice keeps the executor busy while the first becomes stable.
      while (goesOn && ordered.length < (wants === "repeat" ? 2 : 1)) ordered.push(order());
    }
    return failed === undefined ? position : Math.max(position, await this.#stall(due, failed));
  }

  /** A request that fails for its own sake would fail again, and hold up the others each time. */
  async #stall(due: Due, { code, details }: Outcome): Promise<number> {
    const { replica } = this;
    if (code === Code.unavailable || code === Code.resourceExhausted || !this.#active) {
      return sleep(PAUSE_MS, 0, { ref: false });
    }
    const late = "its next step did not end by deadlineMs: it is too long, or more urgent calls leave it no time";
    const problem = code === Code.deadlineExceeded ? late : `its next step failed: ${details}`;
    this.#warnStuck(due);
    const stall = stallCall({ id: due.id, problem, isCostly: code !== Code.deadlineExceeded });
    const { position } = await replica.order(stall, { timeoutMs: replica.config.deadlineMs });
    return position > 0 ? position : sleep(PAUSE_MS, 0, { ref: false });
  }

  #warnStuck({ id, method }: Due): void {
    this.replica.logger.warn({ workflow: id, method }, "a workflow is stuck; see eropsar workflows list");
  }

  async #fire(timetable: Timetable, now: number): Promise<void> {
    const { replica } = this;
    const due = replica.guard(() => replica.state && dueOf(timetable, replica.state.db, now)) ?? now + PAUSE_MS;
    if (typeof due !== "number") {
      this.#checkAt.set(timetable, Number.POSITIVE_INFINITY);
      await replica.orderAt(timetable.priority ?? replica.config.priority.default, due, replica.config.deadlineMs);
    }
    const waitMs = typeof due === "number" ? Math.min(due - now, SCHEDULE_CHECK_MS) : PAUSE_MS;
    this.#checkAt.set(timetable, performance.now() + waitMs);
  }
}

function nextSliceMs(sliceMs: number, rollbacks: number): number {
  const wanted = sliceMs * SLICE_FACTOR ** (rollbacks === 0 ? 1 : -rollbacks);
  return Math.min(Math.max(wanted, SLICE_MS.shortest), SLICE_MS.longest);
}

/** Grows with care, since the first calls may have found nothing to do. With no time, a faster replica has answered. */
function resized(calls: number, runMicros: number, sliceMs: number): number {
  if (runMicros === 0) return calls;
  return Math.max(1, Math.min(Math.floor((calls * sliceMs * 1000) / runMicros), 2 * calls + 1, MAX_CALLS));
}
