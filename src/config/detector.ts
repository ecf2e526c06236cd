export const PREDICTOR_NAMES = ["last", "mean", "window", "double-average", "low-pass", "brown", "arima"] as const;
export const MARGIN_NAMES = ["fixed", "error", "confidence"] as const;

/** The built-in ways to time a heartbeat out. "brown+error" is Brown's predictor with the prediction-error margin. */
const TIMEOUT_NAMES: readonly string[] = [
  "nfd-e",
  "phi",
  ...PREDICTOR_NAMES.flatMap((predictor) => MARGIN_NAMES.map((margin) => `${predictor}+${margin}`)),
];

/** What a replica's `detector.kind` may be. */
export const DETECTOR_KINDS: readonly string[] = ["backoff", "nfd-l", ...TIMEOUT_NAMES];
