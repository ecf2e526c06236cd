import { UserError } from "../base/errors.js";
import type { LinkBehaviour } from "./estimator.js";
import type { Timing } from "./timeout.js";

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
