import { LIMITS } from "../base/limits.js";

export interface Voter {
  readonly id: string;
  /** Fixed while it is a member, so that a change of membership gives no round to another replica. */
  readonly seat: number;
  /** The instance that took it back after it lost its memory. What it promised before then no longer binds it. */
  readonly forgotAt: number;
}

const SEATS = LIMITS.members;

/** Who takes part in the next instance. The decisions before that instance determine it. */
export class Roster {
  readonly majority: number;
  /** f, the number of crashes that the group survives. */
  readonly tolerated: number;

  constructor(
    readonly voters: readonly Voter[],
    readonly learners: readonly string[] = [],
  ) {
    this.majority = Math.floor(voters.length / 2) + 1;
    this.tolerated = voters.length - this.majority;
  }

  hasVoter(id: string): boolean {
    return this.voters.some((voter) => voter.id === id);
  }

  /** Rounds rotate through the seats, starting with round 1. A round whose seat is empty has no coordinator. */
  coordinatorOf(round: number): string | undefined {
    return this.voters.find((voter) => voter.seat === (round - 1) % SEATS)?.id;
  }

  isMajority(counts: (voter: Voter) => boolean): boolean {
    let count = 0;
    for (const voter of this.voters) if (counts(voter)) count++;
    return count >= this.majority;
  }
}

/** The first round after `round` that `voter` coordinates. */
export function nextRoundOf(voter: Voter, round: number): number {
  return round + 1 + ((voter.seat - (round % SEATS) + SEATS) % SEATS);
}
