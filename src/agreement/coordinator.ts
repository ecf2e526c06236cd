import type { Agreement } from "./agreement.js";
import type { Accepted } from "./messages.js";
import type { Roster, Voter } from "./roster.js";

interface Promised<Value> {
  readonly decided: number;
  readonly accepted: Accepted<Value> | undefined;
}

export interface Proposal<Value> {
  readonly instance: number;
  readonly value: Value;
  /** It left without the coordinator's vote, so no follower decides it by itself. */
  readonly offered: boolean;
  readonly votes: Map<string, boolean>;
  resendAt: number;
  repeats: number;
}

/** The coordinator's side of one round, for as many instances as the round lasts. */
export class Coordinator<Estimate, Value> {
  readonly #promises = new Map<string, Promised<Value>>();
  readonly #estimates = new Map<string, Estimate>();
  proposal: Proposal<Value> | undefined;
  collectAt = Number.NEGATIVE_INFINITY;
  collections = 0;

  constructor(private readonly agreement: Agreement<Estimate, Value>) {}

  promised(from: string, promise: Promised<Value>): void {
    if (promise.decided >= (this.#promises.get(from)?.decided ?? 0)) this.#promises.set(from, promise);
  }

  estimated(from: string, estimate: Estimate): void {
    const held = this.#estimates.get(from);
    this.#estimates.set(from, held === undefined ? estimate : this.agreement.moreSignificant(held, estimate));
  }

  /** Whether `voter` has told what it may have accepted for the instance after `decided`. */
  knows(voter: Voter, decided: number): boolean {
    const promise = this.#promises.get(voter.id);
    return promise !== undefined && promise.decided >= voter.forgotAt && promise.decided <= decided;
  }

  /** Until this holds, an earlier round may have locked a value unknown to us, and not even EARLY may propose. */
  established(roster: Roster, decided: number): boolean {
    return roster.isMajority((voter) => this.knows(voter, decided));
  }

  /** The value for the instance after `decided`, when it is time for one. */
  choose(roster: Roster, decided: number, now: number): Value | undefined {
    if (!this.established(roster, decided)) return undefined;
    const locked = this.#locked(roster, decided);
    if (locked !== undefined) return locked.value;

    const { agreement } = this;
    const estimates = this.#estimates;
    if (!agreement.worthDeciding(estimates, now)) return undefined;
    const complete =
      agreement.early(estimates, now) || roster.voters.every(({ id }) => agreement.excused(id, estimates, now));
    return complete ? agreement.combine(estimates, now) : undefined;
  }

  /** A majority of acks decides. A majority of votes that falls short of that ends the round. */
  tally(roster: Roster): "decided" | "rejected" | "open" {
    const votes = this.proposal?.votes;
    if (votes === undefined) return "open";
    if (roster.isMajority(({ id }) => votes.get(id) === true)) return "decided";
    return votes.size >= roster.majority ? "rejected" : "open";
  }

  #locked(roster: Roster, decided: number): Accepted<Value> | undefined {
    let latest: Accepted<Value> | undefined;
    for (const voter of roster.voters) {
      const promise = this.#promises.get(voter.id);
      if (promise?.decided !== decided || promise.accepted === undefined) continue;
      if (latest === undefined || promise.accepted.round > latest.round) latest = promise.accepted;
    }
    return latest;
  }
}
