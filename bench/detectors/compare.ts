// Compares every detector on the same traces: npm run bench:detectors -- [--chart FILE] [--seed N] [--timeout-ms N] [TRACE...]
import { writeFileSync } from "node:fs";
import { parseArgs } from "node:util";
import { packagePath } from "../../src/base/package-path.js";
import { wholeNumber } from "../../src/cli/command.js";
import { qualitiesText } from "../../src/cli/commands/monitor.js";
import { DETECTOR_KINDS } from "../../src/config/detector.js";
import { drawChart } from "./chart.js";
import { replay } from "./replay.js";
import { PERIOD_MS, readTrace, seededTraces } from "./traces.js";

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    chart: { type: "string", default: packagePath("docs/design/detectors.svg") },
    seed: { type: "string", default: "1" },
    "timeout-ms": { type: "string", default: "250" },
  },
});
const timeoutMs = wholeNumber(PERIOD_MS + 1, 1000)(values["timeout-ms"]);
const recorded = ["saturated", "overloaded"].map((name) => packagePath(`bench/detectors/traces/${name}.txt`));
const files = positionals.length > 0 ? positionals : recorded;
const CHARTED_TIMEOUTS_MS = [60, 80, 100, 125, 150, 200, 250, 300, 400, 500];
// NFD-L suspects exactly as NFD-E does.
const kinds = DETECTOR_KINDS.filter((kind) => kind !== "nfd-l");

const panels = [...files.map(readTrace), ...seededTraces(wholeNumber(0)(values.seed))].map((trace) => {
  const qualities = kinds.map((detector) => ({ detector, ...replay(trace, detector, timeoutMs) }));
  console.log(`${trace.name}: ${trace.beats.length} heartbeats, timeoutMs ${timeoutMs}\n${qualitiesText(qualities)}\n`);
  const curves = new Map(kinds.map((kind) => [kind, CHARTED_TIMEOUTS_MS.map((ms) => replay(trace, kind, ms))]));
  return { title: trace.name, curves };
});
writeFileSync(values.chart, drawChart(panels));
console.log(`The chart is in ${values.chart}`);
