import type { Feature } from "../server/feature.js";
/** Spans for each call. Metrics are counted only for a replica that serves them, so the console starts those. */
export const telemetry: Feature = {
  start: async ({ router, self }) => void (await import("./spans.js")).startSpans(router, self),
};
