import type { MARGIN_NAMES, PREDICTOR_NAMES } from "../config/detector.js";
import { Window } from "./window.js";

/** Takes each heartbeat's delay in turn, and returns the delay it expects of the next. The first delay is 0. */
export type Predictor = (delayMs: number) => number;

/** An unbounded mean would fall ever further behind two clocks that drift apart. */
const LONGEST_MEMORY = 2000;

export function windowedMean(size: number): Predictor {
  const window = new Window(size);
  return (delayMs) => {
    window.add(delayMs);
    return window.mean;
  };
}

function lowPass(gain: number): Predictor {
  let level = 0;
  return (delayMs) => {
    level += gain * (delayMs - level);
    return level;
  };
}

/** Smoothing twice lags a trend twice as far as smoothing once, so the gap between the two gives level and slope. */
function doubleSmoothing(smoother: () => Predictor, lagInSamples: number): Predictor {
  const first = smoother();
  const second = smoother();
  return (delayMs) => {
    const once = first(delayMs);
    const gap = once - second(once);
    return once + gap + gap / lagInSamples;
  };
}

/** ARIMA(2,1,1), fitted as it goes by normalised least mean squares. */
function arima(): Predictor {
  const LEARNING_RATE = 0.02;
  // Two autoregressive weights, then the moving-average one, which starts as a low-pass filter.
  let weights = [0, 0, -0.8];
  let inputs = [0, 0, 0];
  let previousMs = 0;
  let expectedStepMs = 0;
  return (delayMs) => {
    const stepMs = delayMs - previousMs;
    const errorMs = stepMs - expectedStepMs;
    const energy = inputs.reduce((sum, input) => sum + input ** 2, 1 + errorMs ** 2);
    // Weights inside (-1, 1) keep one outlier from echoing for ever.
    weights = weights.map((weight, index) =>
      Math.max(-0.95, Math.min(0.95, weight + (LEARNING_RATE * errorMs * (inputs[index] ?? 0)) / energy)),
    );
    inputs = [stepMs, inputs[0] ?? 0, errorMs];
    previousMs = delayMs;
    expectedStepMs = weights.reduce((sum, weight, index) => sum + weight * (inputs[index] ?? 0), 0);
    return delayMs + expectedStepMs;
  };
}

export const predictors: Readonly<Record<(typeof PREDICTOR_NAMES)[number], () => Predictor>> = {
  last: () => (delayMs) => delayMs,
  mean: () => windowedMean(LONGEST_MEMORY),
  window: () => windowedMean(16),
  "double-average": () => doubleSmoothing(() => windowedMean(16), (16 - 1) / 2),
  "low-pass": () => lowPass(1 / 8),
  brown: () => doubleSmoothing(() => lowPass(1 / 8), 8 - 1),
  arima,
};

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
