import type { MARGIN_NAMES } from "../config/detector.js";
import { Window } from "./window.js";

/** Takes each delay with what was predicted for it, and returns how much to wait beyond the fixed margin. */
export type Margin = (delayMs: number, predictedMs: number) => number;

/** Jacobson's rule for TCP: four times the smoothed size of the error. */
function byPredictionError(): Margin {
  let errorMs = 0;
  return (delayMs, predictedMs) => {
    errorMs += (Math.abs(delayMs - predictedMs) - errorMs) / 4;
    return 4 * errorMs;
  };
}

/** The 99.9% prediction interval of the latest delays, taken as normally distributed. */
function byConfidenceInterval(): Margin {
  const delays = new Window(200);
  return (delayMs) => {
    delays.add(delayMs);
    return 3.29 * Math.sqrt(delays.variance * (1 + 1 / delays.size));
  };
}

export const margins: Readonly<Record<(typeof MARGIN_NAMES)[number], () => Margin>> = {
  fixed: () => () => 0,
  error: byPredictionError,
  confidence: byConfidenceInterval,
};
