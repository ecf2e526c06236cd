import { readFileSync, writeFileSync } from "node:fs";
import { cpus, loadavg } from "node:os";
import { Command, Option } from "commander";
import { packagePath } from "../../src/base/package-path.js";
import { wholeNumber } from "../../src/cli/command.js";
import { exitOnSignals } from "../../test/support/arguments.js";
import { againstRestate } from "./against-restate.js";
import { repricing } from "./repricing.js";
import { prepareRestate } from "./restate.js";
import { waiting } from "./waiting.js";

const PARTS = { repricing, waiting, restate: againstRestate };
const PAGE = packagePath("docs/design/workflow-benchmarks.md");

const { writeDocs, only, seconds, runs } = new Command("bench:workflows")
  .option("--write-docs", "put the tables in docs/design/workflow-benchmarks.md")
  .addOption(new Option("--only <part>", "run one part").choices(Object.keys(PARTS)))
  .option("--seconds <n>", "the length of a repricing's turn; the others scale with it", wholeNumber(1, 600), 6)
  .option("--runs <n>", "how many turns each case has", wholeNumber(1, 100), 3)
  .parse()
  .opts();
if (only === undefined || only === "restate") await prepareRestate();
exitOnSignals();
if (loadavg()[0] > 1) console.error("Other work is running, and may distort the figures.");

for (const [part, measure] of Object.entries(PARTS)) {
  if (only !== undefined && only !== part) continue;
  const machine = `${cpus().length} cores of ${cpus()[0]?.model.trim()}, Node ${process.versions.node}`;
  const text = `${await measure(seconds, runs)}\n\nMeasured with \`--seconds ${seconds} --runs ${runs}\` on ${machine}.\n`;
  console.log(text);
  const marked = new RegExp(`(?<=<!-- ${part} -->\\n)[^]*?(?=<!-- /${part} -->)`);
  if (writeDocs) {
    writeFileSync(
      PAGE,
      readFileSync(PAGE, "utf8").replace(marked, () => text),
    );
  }
}
