import { parseArgs } from "node:util";
import { DETECTOR_KINDS } from "../../../src/config/detector.js";
import { simulate } from "./simulate.js";

const { values } = parseArgs({
  options: {
    seeds: { type: "string", default: "100000" },
    from: { type: "string", default: "1" },
    /** Replays one seed, and prints what happens in it. */
    seed: { type: "string" },
    /** A kind from the configuration, or "each" to take them in turn. */
    detector: { type: "string", default: "backoff" },
    /** How many failures to see before stopping. */
    failures: { type: "string", default: "1" },
  },
});

const first = Number(values.seed ?? values.from);
const count = values.seed === undefined ? Number(values.seeds) : 1;
const marks = new Map();
const startedAt = performance.now();
let passed = 0;
let failed = 0;
let steps = 0;

for (let seed = first; seed < first + count && failed < Number(values.failures); seed++) {
  try {
    const detector = values.detector === "each" ? DETECTOR_KINDS[seed % DETECTOR_KINDS.length] : values.detector;
    const world = simulate(seed, { detector, log: values.seed === undefined ? undefined : console.log });
    for (const [name, times] of world.marks) marks.set(name, (marks.get(name) ?? 0) + times);
    steps += world.timeline.steps;
    if (++passed % 10_000 === 0) console.log(`${passed} seeds`);
  } catch (error) {
    failed++;
    console.log(`seed ${seed} fails with ${error.property ? error.message : error.stack}`);
    console.log(`replay it: npm run simulate -- --seed ${seed} --detector ${values.detector}`);
  }
}

for (const [name, times] of [...marks].sort()) console.log(`${String(times).padStart(10)}  ${name}`);
console.log(`${steps} steps in ${((performance.now() - startedAt) / 1000).toFixed(0)} s`);
console.log(`${passed} passed, ${failed} failed`);
process.exitCode = failed === 0 ? 0 : 1;
