import { createVitest } from "vitest/node";
import { runSimulator } from "../bundle.js";
import { BUGS, planting } from "./bugs.js";

const MOST_SEEDS = "10000";
const TESTS = [
  "test/agreement/consensus",
  "test/scheduling/thesis",
  "test/system/simulation/statuses",
  "test/system/simulation/lone-call",
];

async function caughtBySimulator(bug) {
  const { stdout } = await runSimulator(["--seeds", MOST_SEEDS], { edit: planting(bug), capture: true });
  return /^seed \d+ fails with .*/m.exec(stdout)?.[0];
}

async function caughtByTest(bug) {
  const plant = { name: "plant", enforce: "pre", transform: (source, path) => planting(bug)(path, source) };
  const options = { watch: false, reporters: [{}], testNamePattern: bug.test };
  const vitest = await createVitest("test", options, { plugins: [plant] });
  const { testModules } = await vitest.start(TESTS);
  await vitest.close();
  const [failed] = testModules.flatMap(({ children }) => [...children.allTests("failed")]);
  return failed && `fails "${failed.fullName}"`;
}

const chosen = BUGS.filter(({ name }) => name.includes(process.argv[2] ?? ""));
let missed = 0;
for (const bug of chosen) {
  const caught = await (bug.test ? caughtByTest(bug) : caughtBySimulator(bug));
  if (caught === undefined) missed++;
  console.log(`${bug.name}\n  ${caught ?? "NOT CAUGHT"}`);
}
console.log(`${chosen.length - missed} of ${chosen.length} planted bugs were caught`);
process.exitCode = missed === 0 ? 0 : 1;
