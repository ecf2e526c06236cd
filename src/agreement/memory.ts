import type { Echo } from "./messages.js";
import type { Peers } from "./peers.js";
import type { Surroundings } from "./surroundings.js";

/** How long a starting replica waits to hear every voter before it makes do with those it has heard. */
const RESTART_GRACE_MS = 300;
const FOUNDING_GRACE_MS = 1000;

/**
 * Whether this replica's disk holds all that it ever promised. An empty disk may be new or wiped, and an old one may
 * have been put back from a copy; only the peers can tell. A replica that is not trusted follows but does not vote.
 */
export class Memory {
  #checked = false;

  constructor(
    private readonly around: Surroundings,
    private readonly peers: Peers,
    public trusted: boolean,
    private readonly startedAt: number,
  ) {}

  get reliable(): boolean {
    return this.trusted && this.#checked;
  }

  review(now: number): void {
    this.#checked ||= now - this.startedAt > RESTART_GRACE_MS || this.#others().every((id) => this.peers.get(id));
  }

  /** Whether a peer saw this replica store more than it now has. */
  contradictedBy(echo: Echo, round: number, logged: number): boolean {
    return this.trusted && (echo.round > round || echo.logged > logged);
  }

  /** An empty disk has forgotten nothing if the group has no past: all voters, or all of a majority that answers, were empty. */
  mayFound(now: number): boolean {
    const heard = this.#others().flatMap((id) => this.peers.get(id) ?? []);
    if (!heard.every((peer) => peer.seenEmpty)) return false;
    const { voters, majority } = this.around.roster();
    return heard.length + 1 >= (now - this.startedAt > FOUNDING_GRACE_MS ? majority : voters.length);
  }

  #others(): string[] {
    return this.around.roster().voters.flatMap(({ id }) => (id === this.around.self ? [] : [id]));
  }
}
