import type { Agreement, Estimates } from "../agreement/agreement.js";
import { type Batch, type Order, PROTOCOL_2, type Rules } from "./decision.js";
import type { Entry } from "./history.js";
import type { Schedule } from "./schedule.js";
import type { Session } from "./session.js";

/** The coordinator's sources of what handlers must not find out for themselves. */
export interface Stamps {
  wallTime(): number;
  newSeed(): Buffer;
  newLineage(): string;
}

/**
 * How long an urgent request waits for reports on work that has only just started. Without this wait, a steady
 * trickle of urgent calls would undo short, finished work in every instance, and it would never become stable.
 */
const REPORT_GRACE_MS = 8;
/** A request that stayed first for this long, unfinished, would not finish within the grace either. */
const SLOW_MS = 4 * REPORT_GRACE_MS;
/** A stall of the group makes short work look slow, so the verdict lapses. */
const SLOW_FOR_MS = 1000;

/** Agreement on which submissions come next, and on their time and seed. */
export class OrderAgreement implements Agreement<Batch, Order> {
  /** The group's clock minus this replica's. It only grows, so the time that each instance takes is not lost. */
  #clockOffset: number;
  /** When the first unstable request became the first. */
  headStartedAt = Number.NEGATIVE_INFINITY;
  #head: Entry | undefined;
  #slow: { readonly entry: Entry; readonly until: number } | undefined;

  constructor(
    private readonly schedule: Schedule,
    private readonly session: Session,
    private readonly rules: Rules,
    private readonly stamps: Stamps,
    now: number,
  ) {
    this.#clockOffset = schedule.clock - now;
  }

  decided(now: number): void {
    this.#clockOffset = Math.max(this.#clockOffset, this.schedule.clock - now);
    const { unstable } = this.schedule.history;
    const former = this.#head;
    if (unstable[0] === former) return;
    if (former !== undefined && now - this.headStartedAt >= SLOW_MS && unstable.includes(former)) {
      this.#slow = { entry: former, until: now + SLOW_FOR_MS };
    }
    this.#head = unstable[0];
    this.headStartedAt = now;
  }

  get(now: number): Batch | undefined {
    return this.session.take(now);
  }

  moreSignificant(held: Batch, next: Batch): Batch {
    const kept = this.schedule.undecidedPart(held);
    if (kept === undefined) return next;
    if (kept.session !== next.session) return this.schedule.undecidedPart(next) ?? kept;
    const overlap = kept.first + kept.submissions.length - next.first;
    if (overlap < 0 || overlap >= next.submissions.length) return kept;
    return { ...kept, submissions: kept.submissions.concat(next.submissions.slice(overlap)) };
  }

  combine(estimates: Estimates<Batch>, now: number): Order {
    const { instance, members } = this.schedule;
    return {
      time: this.stamps.wallTime(),
      clock: this.#clock(now),
      seed: this.stamps.newSeed(),
      rules: this.rules,
      founding: instance === 0 ? { members, lineage: this.stamps.newLineage() } : undefined,
      batches: this.#undecided(estimates),
    };
  }

  acceptable(): boolean {
    return true;
  }

  excused(_replica: string, estimates: Estimates<Batch>): boolean {
    return this.#firstDisplaced(estimates) === undefined;
  }

  early(estimates: Estimates<Batch>, now: number): boolean {
    const displaced = this.#firstDisplaced(estimates);
    if (displaced === undefined) return false;
    return now - this.headStartedAt >= REPORT_GRACE_MS || (displaced === this.#slow?.entry && now < this.#slow.until);
  }

  worthDeciding(estimates: Estimates<Batch>, now: number): boolean {
    const { dueAt } = this.schedule.history;
    return this.#undecided(estimates).length > 0 || (Number.isFinite(dueAt) && dueAt <= this.#clock(now));
  }

  waiting(): boolean {
    return this.session.waiting;
  }

  resend(): void {
    this.session.resend();
  }

  /** The first request in History that an undecided one would go before. */
  #firstDisplaced(estimates: Estimates<Batch>): Entry | undefined {
    const { history } = this.schedule;
    let first = history.unstable.length;
    for (const { submissions } of this.#undecided(estimates)) {
      for (const submission of submissions) {
        if (submission.type === "request" && history.wouldDisplace(submission)) {
          first = Math.min(first, history.placeOf(submission));
        }
      }
    }
    return history.unstable[first];
  }

  #undecided(estimates: Estimates<Batch>): Batch[] {
    const batches: Batch[] = [];
    for (const estimate of estimates.values()) {
      const batch = this.schedule.undecidedPart(estimate);
      // Such a replica could not read the log any more, and its hello would switch the verdicts off.
      if (batch !== undefined && !(this.schedule.protocol2 && greetsInProtocol1(batch))) batches.push(batch);
    }
    return batches;
  }

  #clock(now: number): number {
    const { clock, time, instance } = this.schedule;
    // Only the wall clock knows how long the whole group was down, and a request that kills it must still expire.
    const downMs = this.session.open || instance === 0 ? 0 : this.stamps.wallTime() - time;
    return Math.max(clock, clock + downMs, Math.floor(now + this.#clockOffset));
  }
}

function greetsInProtocol1({ submissions: [first] }: Batch): boolean {
  return first?.type === "hello" && !first.release.methods.includes(PROTOCOL_2);
}
