import type { Peers } from "./peers.js";
import { resendMs } from "./surroundings.js";

/** A peer is often a moment ahead, with the missing message already on its way. */
const LAG_MS = 20;
const HOPELESS_MS = 300;

/** Chooses when, and whom, to ask for decisions that this replica missed. */
export class CatchUp {
  #behindSince: number | undefined;
  #askedAt = Number.NEGATIVE_INFINITY;
  #unanswered = 0;
  #urgent = false;

  constructor(private readonly peers: Peers) {}

  decided(): void {
    this.#behindSince = undefined;
  }

  /** A proposal has shown a gap. */
  missed(): void {
    this.#urgent = true;
  }

  answered(): void {
    this.#askedAt = Number.NEGATIVE_INFINITY;
    this.#unanswered = 0;
    this.#urgent = true;
  }

  review(decided: number, now: number): { readonly ask: string } | "hopeless" | undefined {
    const ahead = this.peers.allLive().filter((peer) => peer.decided > decided);
    if (ahead.length === 0) {
      this.#behindSince = undefined;
      this.#urgent = false;
      this.#unanswered = 0;
      return undefined;
    }
    this.#behindSince ??= now;
    const behindMs = now - this.#behindSince;
    const able = ahead.filter((peer) => peer.status.oldest <= decided + 1).sort((a, b) => b.decided - a.decided);
    if (able.length === 0) return behindMs > HOPELESS_MS ? "hopeless" : undefined;
    if ((!this.#urgent && behindMs < LAG_MS) || now - this.#askedAt < resendMs(this.#unanswered - 1)) return undefined;
    this.#askedAt = now;
    const peer = able[this.#unanswered++ % able.length];
    return peer && { ask: peer.id };
  }
}
