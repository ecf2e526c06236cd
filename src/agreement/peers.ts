import type { Echo, Progress, Status } from "./messages.js";
import type { Surroundings } from "./surroundings.js";

export interface Peer {
  readonly id: string;
  status: Status;
  /** Whether it hears us. */
  hearsUs: boolean;
  /** From its latest message of any kind. */
  decided: number;
  /** The most that it was ever seen to have stored. */
  highestRound: number;
  highestLogged: number;
  /** It was seen with an empty log, ready to found the same group as we are. */
  seenEmpty: boolean;
}

/** What the other replicas have said of themselves since this one started. */
export class Peers {
  readonly #peers = new Map<string, Peer>();

  constructor(
    private readonly around: Surroundings,
    private readonly founders: string,
  ) {}

  recordStatus(id: string, status: Status, echo: Echo): void {
    const known = this.#peers.get(id);
    this.#peers.set(id, {
      id,
      status,
      hearsUs: echo.heard,
      decided: status.decided,
      highestRound: Math.max(status.round, known?.highestRound ?? 0),
      highestLogged: Math.max(status.logged, known?.highestLogged ?? 0),
      seenEmpty: status.founders === this.founders || known?.seenEmpty === true,
    });
  }

  recordProgress(peer: Peer, { round, decided }: Progress, logged: number): void {
    peer.decided = decided;
    peer.highestRound = Math.max(round, peer.highestRound);
    peer.highestLogged = Math.max(logged, peer.highestLogged);
  }

  get(id: string): Peer | undefined {
    return this.#peers.get(id);
  }

  /** The peer, unless it is suspected. */
  live(id: string): Peer | undefined {
    return this.around.suspects(id) ? undefined : this.#peers.get(id);
  }

  allLive(): Peer[] {
    const live: Peer[] = [];
    for (const peer of this.#peers.values()) if (!this.around.suspects(peer.id)) live.push(peer);
    return live;
  }

  echoFor(id: string): Echo {
    const peer = this.#peers.get(id);
    return { heard: !this.around.suspects(id), round: peer?.highestRound ?? 0, logged: peer?.highestLogged ?? 0 };
  }
}
