export const PREDICTOR_NAMES = ["last", "mean", "window", "double-average", "low-pass", "brown", "arima"] as const;
export const MARGIN_NAMES = ["fixed", "error", "confidence"] as const;

/** The built-in ways to time a heartbeat out. "brown+error" is Brown's predictor with the prediction-error margin. */
export const TIMEOUT_NAMES: readonly string[] = [
  "nfd-e",
  "phi",
  ...PREDICTOR_NAMES.flatMap((predictor) => MARGIN_NAMES.map((margin) => `${predictor}+${margin}`)),
];

export const TIMEOUT_NAMES_HINT = `nfd-e, phi or PREDICTOR+MARGIN (predictors: ${PREDICTOR_NAMES.join(", ")}; margins: ${MARGIN_NAMES.join(", ")})`;
