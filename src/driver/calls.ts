import { ByNumber } from "../base/by-number.js";
import { decode } from "../base/codec.js";
import type { Rerun } from "../execution/executor/protocol.js";
import { ADMIN_PRIORITY, type Request, type Submission } from "../scheduling/decision.js";
import type { Entry } from "../scheduling/history.js";
import type { Applied } from "../scheduling/schedule.js";
import type { Released } from "../scheduling/scheduler.js";
import type { Parcel } from "../scheduling/session.js";
import { Undecided } from "../scheduling/undecided.js";
import { methodOf, type Outcome, type Reply, replyCodec, success, unplaced } from "../wire/call.js";
import { Deadlines } from "./deadlines.js";
import type { PositionedReply } from "./peer-message.js";
import type { Context } from "./ports.js";
import { disputed, explained, FENCED, NO_MAJORITY_REPLY, REMOVED, stopping, timedOut } from "./refusals.js";
import { keyOfRequest } from "./tickets.js";

/** Where a call spent its time, as its entry replica saw it. A moment that never came is undefined. */
export interface Trace {
  readonly submittedAt: number;
  readonly decidedAt: number | undefined;
  readonly executedAt: number | undefined;
  readonly runMicros: number;
  readonly rollbacks: number;
  /** What became of it when its turn came again. */
  readonly resumed: number;
  readonly repeated: number;
}

export interface CallOptions {
  /** How long after the request's timeout to wait for the decision that removes it, before answering "unknown". */
  readonly graceMs: number;
  /** "reply" is the first stable one. "majority" waits for equal ones. "admission" is an OK once it is in History. */
  readonly await: "reply" | "majority" | "admission";
}

export type Answer = (reply: Reply, trace: Trace) => void;

/** A peer is asked for a stable reply when this replica's own executor is this late. */
const ASK_AFTER_MS = 4;
/** Calls that gave up before they left are cleared out when they weigh this much. */
const WITHDRAWN_BYTES = 8 * 1024 * 1024;
const WAITER_BYTES = 4096;

class Waiter implements Parcel, Trace {
  readonly priority: number;
  readonly giveUpAt: number;
  /** 0 until it leaves this replica. */
  sequence = 0;
  /** 0 until it is stable. */
  position = 0;
  askAt = 0;
  ended = false;
  slot = -1;
  votes: Map<string, Buffer> | undefined;
  decidedAt: number | undefined;
  executedAt: number | undefined;
  runMicros = 0;
  rollbacks = 0;
  resumed = 0;
  repeated = 0;
  /** Known once it has been undone. */
  serial = 0;

  constructor(
    readonly request: Request,
    readonly options: CallOptions,
    readonly answer: Answer,
    readonly submittedAt: number,
    private readonly calls: Calls,
  ) {
    this.priority = request.priority;
    this.giveUpAt = submittedAt + request.timeoutMs + options.graceMs;
  }

  seal(sequence: number, now: number): Submission | undefined {
    if (this.ended) return undefined;
    this.sequence = sequence;
    this.calls.sent.set(sequence, this);
    const waitedMs = Math.floor(now - this.submittedAt);
    return waitedMs === 0
      ? this.request
      : { ...this.request, timeoutMs: Math.max(1, this.request.timeoutMs - waitedMs) };
  }

  unsealed(): void {
    this.calls.sent.take(this.sequence);
    this.sequence = 0;
  }

  decided(now: number): void {
    if (!this.ended) this.calls.undecided.remove(this.request);
    this.decidedAt = now;
    if (this.options.await === "admission") this.calls.refuse(this, success());
  }
}

/** The calls that entered at this replica, from submission to their answer. */
export class Calls {
  readonly sent = new ByNumber<Waiter>();
  readonly undecided = new Undecided();
  /** Some have ended since. */
  #stable: Waiter[] = [];
  /** By serial. */
  readonly #undone = new Map<number, Waiter>();
  readonly #open = new Deadlines<Waiter>();
  #withdrawnBytes = 0;

  constructor(private readonly context: Context) {}

  get size(): number {
    return this.#open.size;
  }

  /** Returns a function that cancels the call, which then gets no answer. */
  order(request: Request, options: CallOptions, answer: Answer): () => void {
    const { host, schedule, session, settings } = this.context;
    const waiter = new Waiter(request, options, answer, host.now(), this);
    this.#open.add(waiter);
    const full =
      schedule.history.wouldShed(request, settings.rules) || this.undecided.fillsQueueFor(request, settings.rules);
    this.undecided.add(request);
    if (full) this.refuse(waiter, REMOVED.queueFull);
    else session.submit(waiter);
    host.wake();
    return () => this.#abandon(waiter);
  }

  decided({ stable, removed }: Applied, now: number): void {
    let position = this.context.schedule.history.gep - stable.length;
    for (const entry of stable) {
      position++;
      const waiter = this.#waiterOf(entry);
      if (waiter === undefined) continue;
      waiter.position = position;
      waiter.askAt = waiter.options.await === "majority" ? now : now + ASK_AFTER_MS;
      this.#stable.push(waiter);
    }
    for (const { entry, reason } of removed) {
      const waiter = this.#waiterOf(entry);
      if (waiter === undefined) continue;
      this.refuse(
        waiter,
        reason === "disputed" ? disputed(methodOf(entry.request.body)) : explained(REMOVED[reason], waiter),
      );
    }
  }

  /** A fetch is about to say that these did not run, so no submission of theirs that is still here may leave. */
  fenced(keys: ReadonlySet<number>): void {
    for (const waiter of this.#open.all()) {
      // One that still has its number is in a decision: the same one may have ended this replica's session.
      if (waiter.sequence > 0) continue;
      if (waiter.options.await === "admission" && keys.has(keyOfRequest(waiter.request))) this.refuse(waiter, FENCED);
    }
  }

  executed(entry: Entry, runMicros: number, now: number): void {
    const waiter = this.#waiterOf(entry);
    if (waiter === undefined) return;
    waiter.executedAt = now;
    waiter.runMicros = runMicros;
  }

  undone(entry: Entry): void {
    const waiter = this.#waiterOf(entry);
    if (waiter === undefined) return;
    waiter.rollbacks++;
    waiter.serial = entry.serial;
    this.#undone.set(entry.serial, waiter);
  }

  reran(serial: number, how: Rerun): void {
    const waiter = this.#undone.get(serial);
    if (waiter !== undefined) waiter[how]++;
  }

  released({ entry, reply, standing }: Released): void {
    const waiter = this.#waiterOf(entry);
    if (waiter === undefined) return;
    if (standing === "waived") this.refuse(waiter, NO_MAJORITY_REPLY);
    else this.#replied(waiter, this.context.settings.self.id, reply);
  }

  /** Stable replies from a replica whose executor is ahead of ours. */
  peerReplied(from: string, replies: readonly PositionedReply[]): void {
    const byPosition = new Map(replies.map(({ position, reply }) => [position, reply]));
    for (const waiter of this.#stable) {
      const reply = byPosition.get(waiter.position);
      if (reply !== undefined) this.#replied(waiter, from, reply);
    }
  }

  #replied(waiter: Waiter, from: string, reply: Buffer): void {
    if (waiter.options.await === "majority") {
      const { roster } = this.context.schedule;
      waiter.votes ??= new Map();
      const votes = waiter.votes.set(from, reply);
      if (!roster.isMajority(({ id }) => votes.get(id)?.equals(reply) === true)) {
        if (roster.voters.every(({ id }) => votes.has(id))) this.refuse(waiter, NO_MAJORITY_REPLY);
        return;
      }
    }
    this.#answer(waiter, decode(replyCodec, reply));
  }

  refuse(waiter: Waiter, outcome: Outcome): void {
    this.#answer(waiter, unplaced(outcome, waiter.priority));
  }

  step(now: number): void {
    for (const waiter of this.#open.due(now)) {
      const outcome = timedOut(this.context.consensus.coordinator !== undefined, fateOf(waiter));
      if (!this.#open.has(waiter)) continue;
      this.#abandon(waiter);
      waiter.answer(unplaced(explained(outcome, waiter), waiter.priority), waiter);
    }
    const positions: number[] = [];
    if (this.#stable.length > 0) this.#stable = this.#stable.filter((waiter) => !waiter.ended);
    for (const waiter of this.#stable) {
      if (now < waiter.askAt) continue;
      // A reply that is long in coming is asked for less often.
      waiter.askAt = now + Math.max(ASK_AFTER_MS, (now - waiter.submittedAt) / 8);
      positions.push(waiter.position);
    }
    if (positions.length > 0) this.context.broadcast({ type: "wantReplies", positions });
  }

  stop(): void {
    for (const waiter of this.#open.due(Number.POSITIVE_INFINITY)) {
      if (!this.#open.delete(waiter)) continue;
      waiter.ended = true;
      waiter.answer(unplaced(stopping(fateOf(waiter)), waiter.priority), waiter);
    }
  }

  #waiterOf(entry: Entry): Waiter | undefined {
    return entry.session === this.context.session.id ? this.sent.get(entry.sequence) : undefined;
  }

  /** It stays open until the answer leaves, so that a stalled disk cannot hold it past its deadline. */
  #answer(waiter: Waiter, reply: Reply): void {
    if (waiter.ended) return;
    this.#end(waiter);
    this.context.outbox.whenDurable(() => {
      if (this.#open.delete(waiter)) waiter.answer(reply, waiter);
    });
  }

  #abandon(waiter: Waiter): void {
    const { host, session } = this.context;
    if (!this.#open.delete(waiter) || waiter.ended) return;
    this.#end(waiter);
    const { sequence } = waiter;
    if (sequence === 0) this.#withdrawnBytes += WAITER_BYTES + waiter.request.body.length;
    if (this.#withdrawnBytes >= WITHDRAWN_BYTES) {
      this.#withdrawnBytes = 0;
      session.discard((parcel) => parcel instanceof Waiter && parcel.ended);
    }
    if (sequence === 0 || waiter.position > 0) return;
    session.submit({ priority: ADMIN_PRIORITY, seal: () => ({ type: "cancel", sequence }) });
    host.wake();
  }

  #end(waiter: Waiter): void {
    if (waiter.decidedAt === undefined) this.undecided.remove(waiter.request);
    waiter.ended = true;
    this.sent.take(waiter.sequence);
    if (waiter.serial > 0) this.#undone.delete(waiter.serial);
  }
}

function fateOf(waiter: Waiter): "not-run" | "unknown" {
  return waiter.sequence === 0 ? "not-run" : "unknown";
}
