import { UserError } from "../base/errors.js";
import type { Timing } from "./timeout.js";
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

export interface QualityBounds {
  /** The longest time to detect a crash, beyond the mean one-way delay. */
  readonly detectionMs: number;
  /** The least mean time between mistakes. */
  readonly recurrenceMs: number;
  /** The longest mean length of a mistake. */
  readonly mistakeMs: number;
}

export const LONGEST_DETECTION_MS = 3_600_000;

/**
 * Chen, Toueg and Aguilera's configurator for an unknown delay distribution and unsynchronised clocks. Returns the
 * longest whole period that keeps the bounds, with its margin, or nothing if there is none.
 */
export function configureDetector(bounds: QualityBounds, link: LinkBehaviour): Timing | undefined {
  const { recurrenceMs, mistakeMs } = bounds;
  const { loss, variance } = link;
  const detectionMs = Math.floor(bounds.detectionMs);
  if (!(detectionMs >= 0 && detectionMs <= LONGEST_DETECTION_MS)) {
    throw new UserError(`the detection time must be from 0 to ${LONGEST_DETECTION_MS} ms`);
  }
  if (!(recurrenceMs >= 0 && mistakeMs >= 0 && variance >= 0)) {
    throw new UserError("the recurrence time, mistake duration and variance must be numbers, and not negative");
  }
  if (!(loss >= 0 && loss <= 1)) throw new UserError("the loss must be a probability from 0 to 1");

  const timelyChance = ((1 - loss) * detectionMs ** 2) / (variance + detectionMs ** 2);
  // Recurrence does not fall steadily as the period grows, so a binary search could miss the longest.
  for (let periodMs = Math.floor(Math.min(timelyChance * mistakeMs, detectionMs)); periodMs >= 1; periodMs--) {
    let assuredMs = periodMs;
    for (let slackMs = detectionMs - periodMs; slackMs > 0 && assuredMs < recurrenceMs; slackMs -= periodMs) {
      assuredMs *= (variance + slackMs ** 2) / (variance + loss * slackMs ** 2);
    }
    if (assuredMs >= recurrenceMs) return { periodMs, marginMs: detectionMs - periodMs };
  }
  return undefined;
}
