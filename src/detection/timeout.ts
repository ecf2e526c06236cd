import { MARGIN_NAMES, PREDICTOR_NAMES } from "../config/detector.js";
import { type Margin, margins, type Predictor, predictors, windowedMean } from "./predictors.js";
import { Window } from "./window.js";

/**
 * Takes one sender's heartbeats, with rising sequence numbers, and returns the time from which to suspect it unless
 * another arrives. Heartbeat i is due to leave i periods after some origin on the sender's clock.
 */
export type Timeout = (sequence: number, now: number) => number;

export interface Timing {
  readonly periodMs: number;
  /** How late a heartbeat may always be. Adaptive margins add to it. */
  readonly marginMs: number;
}

export type TimeoutFactory = (timing: Timing) => Timeout;

/** After a long pause the waiting heartbeats all look very late, and would put off the next detection as long. */
function longestWaitMs({ periodMs, marginMs }: Timing): number {
  return 10 * (periodMs + marginMs);
}

/** A timeout that is a prediction of the next arrival plus a margin. */
export function predictedTimeout(createPredictor: () => Predictor, createMargin: () => Margin): TimeoutFactory {
  return ({ periodMs, marginMs }) => {
    const predict = createPredictor();
    const margin = createMargin();
    let origin: number | undefined;
    let predictedMs = 0;
    return (sequence, now) => {
      // The clocks are not synchronised, so delays are measured against the first one.
      origin ??= now - sequence * periodMs;
      const delayMs = now - sequence * periodMs - origin;
      const extraMs = margin(delayMs, predictedMs);
      predictedMs = predict(delayMs);
      const expectedAt = origin + (sequence + 1) * periodMs + predictedMs;
      return Math.min(expectedAt + marginMs + extraMs, now + longestWaitMs({ periodMs, marginMs }));
    };
  };
}

/** Chen, Toueg and Aguilera's NFD-E: the expected arrival from the latest heartbeats, plus a constant. */
export const nfdE: TimeoutFactory = predictedTimeout(() => windowedMean(100), margins.fixed);

/** Where the upper tail of the normal distribution is 10^-8, which is phi = 8. */
const PHI_8_DEVIATIONS = 5.612;

/** Hayashibara's phi accrual, solved for the moment at which phi reaches its threshold. */
const phiAccrual: TimeoutFactory = ({ periodMs, marginMs }) => {
  const gaps = new Window(200);
  let previous: number | undefined;
  return (_sequence, now) => {
    gaps.add(previous === undefined ? periodMs : now - previous);
    previous = now;
    const waitMs = gaps.mean + PHI_8_DEVIATIONS * Math.sqrt(gaps.variance) + marginMs;
    return now + Math.min(waitMs, longestWaitMs({ periodMs, marginMs }));
  };
};

export const TIMEOUTS: ReadonlyMap<string, TimeoutFactory> = new Map([
  ["nfd-e", nfdE],
  ["phi", phiAccrual],
  ...PREDICTOR_NAMES.flatMap((predictor) =>
    MARGIN_NAMES.map(
      (margin) => [`${predictor}+${margin}`, predictedTimeout(predictors[predictor], margins[margin])] as const,
    ),
  ),
]);
