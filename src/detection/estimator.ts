import { Window } from "./window.js";

export interface LinkBehaviour {
  /** The chance that a heartbeat is lost. */
  readonly loss: number;
  /** The variance of the delay, in square milliseconds. */
  readonly variance: number;
}

const SAMPLES = 2000;

/**
 * Estimates loss and delay variance from one sender's heartbeats. A delay runs from when the heartbeat was due to when
 * the receiver handled it, so the pauses of both processes count: to a detector they look just like the network.
 */
export class LinkEstimator implements LinkBehaviour {
  readonly #delays = new Window(SAMPLES);
  readonly #lostBefore = new Window(SAMPLES);
  #latest: { readonly sequence: number; readonly origin: number } | undefined;

  constructor(private readonly periodMs: number) {}

  /** `skipped` is how many heartbeats just before this one the sender left out because it was paused. */
  record(sequence: number, skipped: number, now: number): void {
    const origin = this.#latest?.origin ?? now - sequence * this.periodMs;
    const missing = this.#latest ? sequence - this.#latest.sequence - 1 : 0;
    const late = Math.min(skipped, missing);
    for (let back = Math.min(late, SAMPLES); back >= 0; back--) {
      this.#delays.add(now - (sequence - back) * this.periodMs - origin);
      this.#lostBefore.add(back === 0 ? missing - late : 0);
    }
    this.#latest = { sequence, origin };
  }

  get loss(): number {
    return this.#lostBefore.mean / (1 + this.#lostBefore.mean);
  }

  get variance(): number {
    return this.#delays.variance;
  }
}
