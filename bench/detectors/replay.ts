import { type Quality, QualityMeter } from "../../src/detection/quality.js";
import { selectDetector } from "../../src/detection/select.js";
import { PERIOD_MS, type Trace } from "./traces.js";

const HORIZON_MS = 16_384;

/** Plays a trace to the detector that a replica would build from these settings. */
export function replay(trace: Trace, kind: string, timeoutMs: number): Quality {
  const detector = selectDetector({ kind, heartbeatMs: PERIOD_MS, timeoutMs }, { id: "self", clock: () => 0 });
  const meter = new QualityMeter();
  for (const { sequence, sentAt, arrivedAt } of trace.beats) {
    detector.heard("peer", arrivedAt);
    detector.heartbeat("peer", { sequence }, arrivedAt);
    // Searches for the moment at which it would suspect the peer if this heartbeat were the last.
    let suspectAt = arrivedAt + HORIZON_MS;
    for (let stepMs = HORIZON_MS / 2; stepMs >= 0.25; stepMs /= 2) {
      if (detector.suspects("peer", suspectAt - stepMs)) suspectAt -= stepMs;
    }
    meter.record(arrivedAt, suspectAt, sentAt);
  }
  return meter.quality;
}
