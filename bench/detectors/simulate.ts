// Runs the simulator with every kind of detector: npx tsx bench/detectors/simulate.ts [SEEDS] [FIRST SEED]
import { wholeNumber } from "../../src/cli/command.js";
import { DETECTOR_KINDS } from "../../src/config/detector.js";
import { withDetector } from "../../test/detection/simulated.js";
import { simulate } from "../../test/simulation/simulate.js";

const [count = 200, first = 1] = process.argv.slice(2).map((text) => wholeNumber(1)(text));

for (const kind of DETECTOR_KINDS) {
  let passed = 0;
  for (let seed = first; seed < first + count; seed++) {
    try {
      simulate(seed, withDetector(kind));
      passed++;
    } catch (error) {
      console.log(`${kind}, seed ${seed}: ${error.stack}`);
      process.exitCode = 1;
    }
  }
  console.log(`${kind}: ${passed} of ${count} seeds passed`);
}
