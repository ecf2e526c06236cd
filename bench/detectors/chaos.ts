// The short chaos run with each kind of detector: npm run build && npx tsx bench/detectors/chaos.ts [KIND...]
import { DETECTOR_KINDS } from "../../src/config/detector.js";
import { runScript } from "../../test/support/script.js";
import { FAULTS } from "../../test/system/chaos/faults.js";

const named = process.argv.slice(2);
const shortRun = ["--seconds", "1", "--faults", `${Object.keys(FAULTS).length}`, "--seed", "1", "--json"];

for (const kind of named.length > 0 ? named : DETECTOR_KINDS) {
  const args = [...shortRun, "--set", `detector.kind=${kind}`];
  const { code, stdout, stderr } = await runScript("test/system/chaos/main.ts", args, 230_000);
  if (code === 0) {
    const { faults, seconds, calls } = JSON.parse(stdout);
    console.log(`${kind}: passed ${faults} faults in ${seconds} s, with ${calls.writes} writes`);
  } else {
    console.log(`${kind}: failed\n${stdout}${stderr}`);
    process.exitCode = 1;
  }
}
