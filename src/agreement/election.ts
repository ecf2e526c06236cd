import type { Peers } from "./peers.js";
import { nextRoundOf, type Voter } from "./roster.js";
import type { Surroundings } from "./surroundings.js";

interface OwnState {
  readonly round: number;
  readonly decided: number;
  readonly coordinating: boolean;
  readonly fit: boolean;
  readonly waiting: boolean;
}

const STALL_MS = 1000;
const MAX_STALL_MS = 8000;
/** How long a coordinator goes on without hearing a majority. After a pause of its own it hears them at once. */
const ALONE_MS = 250;
/** Each candidate gives those before it this long. */
const TURN_MS = 100;
/** A candidate this many instances behind would keep the group waiting while it catches up. */
const LAG_INSTANCES = 16;

/**
 * Decides when a round ends and who starts the next. A replica that gives up on the coordinator only says so. It
 * takes a majority of them to start a round, so one suspicious or returning replica disturbs nobody.
 */
export class Election {
  discontent = true;
  stalled = false;
  /** This replica and the coordinator hear each other, and the coordinator hears a majority. */
  inContact = false;
  #stallMs = STALL_MS;
  #waitingSince: number | undefined;
  #aloneSince: number | undefined;
  #vacantSince: number | undefined;

  constructor(
    private readonly around: Surroundings,
    private readonly peers: Peers,
  ) {}

  decided(): void {
    this.#waitingSince = undefined;
    this.#stallMs = STALL_MS;
  }

  roundChanged(): void {
    // Rounds that keep stalling get longer, or a slow disk could keep the group from ever deciding.
    if (this.stalled) this.#stallMs = Math.min(this.#stallMs * 2, MAX_STALL_MS);
    this.#waitingSince = undefined;
    this.#vacantSince = undefined;
  }

  /** Returns the round to start, if it is this replica's turn. */
  review(own: OwnState, now: number): number | undefined {
    this.#waitingSince = own.waiting ? (this.#waitingSince ?? now) : undefined;
    this.stalled = now - (this.#waitingSince ?? now) > this.#stallMs;
    if (own.coordinating) this.#judgeSelf(own, now);
    else this.#judgeCoordinator(own.round);

    const vacant = this.discontent && own.fit && this.#majorityIsDiscontent(own.round);
    this.#vacantSince = vacant ? (this.#vacantSince ?? now) : undefined;
    if (this.#vacantSince === undefined) return undefined;
    const candidates = this.#candidates(own);
    const turn = candidates.findIndex(({ id }) => id === this.around.self);
    const self = candidates[turn];
    return self !== undefined && now - this.#vacantSince >= turn * TURN_MS ? nextRoundOf(self, own.round) : undefined;
  }

  #judgeSelf(own: OwnState, now: number): void {
    const heard = this.around.roster().isMajority(({ id }) => id === this.around.self || this.#votes(id));
    this.#aloneSince = heard ? undefined : (this.#aloneSince ?? now);
    this.discontent = this.stalled || !own.fit || now - (this.#aloneSince ?? now) > ALONE_MS;
    this.inContact = heard && !this.discontent;
  }

  #judgeCoordinator(round: number): void {
    const id = this.around.roster().coordinatorOf(round);
    const coordinator = id === undefined ? undefined : this.peers.live(id);
    const resigned = coordinator?.status.round === round && coordinator.status.discontent;
    this.discontent = coordinator === undefined || resigned || this.stalled;
    this.inContact = !this.discontent && coordinator?.hearsUs === true;
  }

  #votes(id: string): boolean {
    return this.peers.live(id)?.status.voting === true;
  }

  #majorityIsDiscontent(round: number): boolean {
    return this.around.roster().isMajority(({ id }) => {
      const status = this.peers.live(id)?.status;
      return id === this.around.self || (status?.round === round && status.voting && status.discontent);
    });
  }

  /** In order of rotation, but the detector's choice first and those far behind last. */
  #candidates(own: OwnState): Voter[] {
    const decidedBy = (id: string): number => this.peers.get(id)?.decided ?? own.decided;
    const fit = this.around
      .roster()
      .voters.filter(({ id }) => id === this.around.self || this.peers.live(id)?.status.fit);
    const newest = Math.max(...fit.map(({ id }) => decidedBy(id)));
    const chosen = this.around.elect(fit.map(({ id }) => id));
    const tier = ({ id }: Voter): number => (decidedBy(id) < newest - LAG_INSTANCES ? 2 : id === chosen ? 0 : 1);
    return fit.sort((a, b) => tier(a) - tier(b) || nextRoundOf(a, own.round) - nextRoundOf(b, own.round));
  }
}
