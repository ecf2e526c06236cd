// One line for each feature. The replica and its handler processes take whatever this module exports.
export { effects } from "../effects/feature.js";
export { groups } from "../groups/feature.js";
export { priorities } from "../priorities/feature.js";
export { sql } from "../sql/feature.js";
export { telemetry } from "../telemetry/feature.js";

export { watches } from "../watches/feature.js";
export { workflows } from "../workflows/feature.js";
