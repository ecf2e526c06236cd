import { setTimeout as sleep } from "node:timers/promises";
import type Database from "better-sqlite3";
import { decode } from "../base/codec.js";
import { messageOf } from "../base/errors.js";
import { type DueLane, DueTimes } from "../driver/due-times.js";
import type { LocalReplica } from "../driver/local-replica.js";
import type { EffectEnding } from "../service/extension.js";
import type { Effect } from "../service/module.js";
import { type Call, Code, type Reply } from "../wire/call.js";
import { EarlyClock, type Pending } from "./early-clock.js";
import { boundedJson, partsOfKey, resultCall } from "./recording.js";
import { claimCall, failureCall, type Grant, grantsCodec, NO_RESULT } from "./table.js";

const DEFAULTS = { attempts: 20, timeoutMs: 10_000, backoffMs: 1000 };
const LONGEST_BACKOFF_MS = 300_000;
/** Effects that failed together must not come back together. */
const JITTER = 1 / 4;
const POLL_MS = 50;
const RUNS_PER_LANE = 32;
/** A caller waits for each of these, so they are as many as the calls would be. */
const AWAITED_RUNS_PER_LANE = 512;
const SHORTEST_CLAIM_MS = 1000;
const REPORT_TRIES = 8;
const REPORT_PAUSE_MS = 250;
const OWNER_PATIENCE_MS = 1000;
const ERROR_LENGTH = 500;

/** The effects of one name and priority. A mail server that is down holds up no charge, nor a bulk job a checkout. */
interface Lane extends DueLane<string> {
  readonly name: string;
  readonly effect: Effect;
  readonly priority: number;
  running: number;
  claiming: boolean;
  /** How long a claim may wait in the queue. The lease must cover that, so it follows what claims take. */
  claimMs: number;
}

/**
 * Runs recorded effects on the coordinator. Each attempt is first claimed through the log, for a bounded time, so a
 * new coordinator never starts an attempt beside one of the old coordinator's.
 */
export class EffectRunner {
  readonly #lanes: Lane[];
  readonly #attempts = new Set<AbortController>();
  readonly #earlyClock: EarlyClock;
  readonly #timer = setInterval(() => this.#poll(), POLL_MS).unref();
  readonly #times: DueTimes<string>;
  #due: Database.Statement<[string, number, number, number], string> | undefined;
  #closed = false;

  constructor(
    private readonly replica: LocalReplica,
    effects: Readonly<Record<string, Effect>>,
  ) {
    this.#times = new DueTimes(replica, "_eropsar_effects", ["name", "priority"]);
    this.#lanes = Object.entries(effects).flatMap(([name, effect]) =>
      [1, 2, 3, 4, 5, 6, 7, 8, 9].map((priority) => {
        const due = this.#times.addLane(name, priority);
        return { ...due, name, effect, priority, running: 0, claiming: false, claimMs: SHORTEST_CLAIM_MS };
      }),
    );
    this.#earlyClock = new EarlyClock(replica, (pending) =>
      longestWaitMs(effects[pending.name], pending, replica.config.deadlineMs),
    );
    replica.onClose(() => this.#close());
    replica.on("committed", () => this.#fillAll());
    replica.on("incarnation", () => {
      this.#due = replica.state?.db
        .prepare<[string, number, number, number], string>(
          "SELECT key FROM _eropsar_effects WHERE name = ? AND priority = ? AND due_at <= ? ORDER BY due_at LIMIT ?",
        )
        .pluck();
    });
  }

  get #runsPerLane(): number {
    return this.replica.service.module.workflows ? AWAITED_RUNS_PER_LANE : RUNS_PER_LANE;
  }

  /** Attempts that are cut short here are made again when their claims run out. */
  #close(): void {
    this.#closed = true;
    clearInterval(this.#timer);
    for (const attempt of this.#attempts) attempt.abort(new Error("the replica is stopping"));
  }

  #poll(): void {
    this.#fillAll();
    if (this.replica.coordinates) this.#earlyClock.step(this.#times.committed);
  }

  #fillAll(): void {
    for (const lane of this.#lanes) this.#fill(lane);
  }

  #fill(lane: Lane): void {
    const { name, priority, taken } = lane;
    const room = this.#runsPerLane - lane.running;
    if (this.#closed || lane.claiming || room === 0 || !this.replica.coordinates) return;
    const now = Date.now();
    if (!lane.isDue(now)) return;
    const due = this.replica.guard(() => this.#due?.all(name, priority, now, room + taken.size)) ?? [];
    const keys = due.filter((key) => !taken.has(key)).slice(0, room);
    if (keys.length > 0) void this.#claim(lane, keys);
  }

  async #claim(lane: Lane, keys: readonly string[]): Promise<void> {
    const { attempts = DEFAULTS.attempts, timeoutMs = DEFAULTS.timeoutMs } = lane.effect;
    const leaseMs = lane.claimMs + timeoutMs;
    const askedAt = performance.now();
    lane.claiming = true;
    const call = claimCall({ keys, leaseMs, maxAttempts: attempts });
    const { position, outcome } = await this.#order(lane, call, lane.claimMs);
    const waitedMs = performance.now() - askedAt;
    lane.claimMs = Math.ceil(Math.min(Math.max(SHORTEST_CLAIM_MS, 2 * waitedMs), this.replica.config.deadlineMs));
    const [granted] = outcome.messages;
    if (granted === undefined) await sleep(REPORT_PAUSE_MS, undefined, { ref: false });
    lane.claiming = false;
    if (granted === undefined || this.#closed) return;
    for (const key of keys) lane.take(key, position);
    // The lease counts from the decision, which came after `askedAt`.
    for (const grant of decode(grantsCodec, granted)) void this.#run(lane, grant, askedAt + leaseMs);
    this.#fill(lane);
  }

  async #run(lane: Lane, grant: Grant, leaseEndsAt: number): Promise<void> {
    lane.running++;
    lane.take(grant.key, Number.POSITIVE_INFINITY);
    const timeoutMs = Math.min(lane.effect.timeoutMs ?? DEFAULTS.timeoutMs, leaseEndsAt - performance.now());
    const position = await this.#attempt(lane.effect, grant, Math.floor(timeoutMs)).then(
      (result) => this.#succeeded(lane, grant, result),
      (error) => this.#failed(lane, grant, describe(error), true),
    );
    lane.take(grant.key, position);
    // Only a lane that was full can have due effects that nobody has looked at.
    if (lane.running-- === this.#runsPerLane) this.#fill(lane);
  }

  /** Resolves to the result as JSON. */
  async #attempt(effect: Effect, { key, attempt, payload }: Grant, timeoutMs: number): Promise<string> {
    const [publicKey, owner] = partsOfKey(key);
    if (attempt > (effect.attempts ?? DEFAULTS.attempts)) throw new Error(NO_RESULT);
    if (timeoutMs <= 0) throw new Error("the claim ran out before the attempt could start");
    const controller = new AbortController();
    const { signal } = controller;
    const timer = setTimeout(() => controller.abort(new Error(`no result within ${timeoutMs} ms`)), timeoutMs);
    this.#attempts.add(controller);
    try {
      const result = await new Promise((resolve, reject) => {
        signal.addEventListener("abort", () => reject(signal.reason));
        Promise.resolve(effect.run(JSON.parse(payload), { key: publicKey, number: attempt, signal })).then(
          resolve,
          reject,
        );
      });
      return (effect.onResult ?? owner) === undefined ? "null" : boundedJson(result, "the result");
    } finally {
      clearTimeout(timer);
      this.#attempts.delete(controller);
    }
  }

  async #succeeded(lane: Lane, grant: Grant, result: string): Promise<number> {
    if (partsOfKey(grant.key)[1] !== undefined) return this.#tellOwner(lane, grant.key, { result: JSON.parse(result) });
    const { position, outcome } = await this.#report(lane, resultCall({ key: grant.key, result }));
    if (outcome.code === Code.ok || (position === 0 && outcome.code !== Code.internal)) return position;
    // The handler is deterministic, so only new code or other data can make it take the result.
    return this.#failed(lane, grant, `it ran, but onResult failed: ${outcome.details}`, false);
  }

  async #failed(lane: Lane, { key, attempt }: Grant, error: string, mayRetry: boolean): Promise<number> {
    if (this.#closed) return 0;
    const { attempts = DEFAULTS.attempts } = lane.effect;
    const pauseMs = pauseAfter(attempt, lane.effect);
    const retryInMs = mayRetry && attempt < attempts ? Math.ceil(pauseMs * (1 + Math.random() * JITTER)) : undefined;
    // The error's text stays out of the log: it may quote a payload or a credential.
    const fields = { effect: lane.name, key, attempt, retryInMs };
    if (retryInMs === undefined && partsOfKey(key)[1] !== undefined) {
      this.replica.logger.error(fields, "an effect failed for good; its workflow is told");
      return this.#tellOwner(lane, key, { error: error.slice(0, ERROR_LENGTH) });
    }
    if (retryInMs === undefined) this.replica.logger.error(fields, "an effect failed; see eropsar effects list");
    else if (attempt === 1) this.replica.logger.warn(fields, "an effect failed and will be tried again");
    const call = failureCall({ key, attempt, error: error.slice(0, ERROR_LENGTH), retryInMs });
    return (await this.#report(lane, call)).position;
  }

  /** The owner goes on in the same request. If its code makes that fail, the ending must be stored all the same. */
  async #tellOwner(lane: Lane, key: string, ending: EffectEnding): Promise<number> {
    const callOf = (later: boolean): Call => resultCall({ key, result: JSON.stringify({ ...ending, later }) });
    const { position, outcome } = await this.#order(lane, callOf(false), OWNER_PATIENCE_MS);
    return outcome.code === Code.ok || this.#closed ? position : (await this.#report(lane, callOf(true))).position;
  }

  /** A repeat does no harm. If no report gets through, the claim runs out and the effect runs again. */
  async #report(lane: Lane, call: Call): Promise<Reply> {
    for (let tries = 1; ; tries++) {
      const reply = await this.#order(lane, call, this.replica.config.deadlineMs);
      if (reply.position > 0 || reply.outcome.code === Code.internal || tries === REPORT_TRIES) return reply;
      await sleep(REPORT_PAUSE_MS * tries, undefined, { ref: false });
      if (this.#closed) return reply;
    }
  }

  /** As urgent as the request that recorded the effect, and under the same guard. */
  #order({ priority }: Lane, call: Call, timeoutMs: number): Promise<Reply> {
    return this.replica.orderAt(priority, call, timeoutMs);
  }
}

function pauseAfter(attempt: number, { backoffMs = DEFAULTS.backoffMs }: Partial<Effect>): number {
  return Math.min(backoffMs * 2 ** (attempt - 1), Math.max(backoffMs, LONGEST_BACKOFF_MS));
}

/** The most that can lie between the last change of an effect's row and the time when it is due. */
function longestWaitMs(effect: Effect | undefined, { state, attempts }: Pending, longestClaimMs: number): number {
  if (effect === undefined) return Number.POSITIVE_INFINITY;
  if (state === "running")
    return Math.max(longestClaimMs, SHORTEST_CLAIM_MS) + (effect.timeoutMs ?? DEFAULTS.timeoutMs);
  return attempts === 0 ? 0 : pauseAfter(attempts, effect) * (1 + JITTER);
}

/** fetch says only "fetch failed", and keeps the reason in `cause`. */
function describe(error: unknown): string {
  const cause = error instanceof Error && error.cause !== undefined ? `: ${messageOf(error.cause)}` : "";
  return messageOf(error) + cause;
}
