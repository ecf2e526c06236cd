// npm run bench:priority -- [--write-docs] [--only overload|peak] [--seconds N] [--seed N]
import { readFileSync, writeFileSync } from "node:fs";
import { cpus, loadavg, tmpdir } from "node:os";
import { join } from "node:path";
import { Command, Option } from "commander";
import { packagePath } from "../../src/base/package-path.js";
import { wholeNumber } from "../../src/cli/command.js";
import { drawChart } from "./chart.js";
import { Group } from "./group.js";
import { overload, SCHEDULERS, trickle } from "./overload.js";
import { LONGEST_PEAK_MS, peak, SHOP_POLICIES } from "./peak.js";
import { HANDLERS, panelsOf, type Results, sectionsOf, TRICKLE_RATES, TRICKLE_WORK_MS } from "./report.js";

const { writeDocs, only, seconds, seed } = new Command("bench:priority")
  .option("--write-docs", "put the tables and the chart in docs/priority-benchmarks.md")
  .addOption(new Option("--only <part>", "run one part").choices(["overload", "peak"]).conflicts("writeDocs"))
  .option("--seconds <n>", "how long each overload case is measured; the others scale with it", wholeNumber(1, 600), 14)
  .option("--seed <n>", "for arrivals and visitors", wholeNumber(0, 2 ** 30), 1)
  .parse()
  .opts();
const measuredMs = 1000 * seconds;
const machine = `${cpus().length} cores of ${cpus()[0]?.model.trim()}, Node ${process.versions.node}`;
const method = `Measured on ${machine}, with a load average of ${loadavg()[0].toFixed(1)} at the start; \`--seconds ${seconds} --seed ${seed}\`.`;
const results: Results = { overloads: new Map(), trickles: [], peaks: new Map() };

for (const [name, settings] of only === "peak" ? [] : Object.entries(SCHEDULERS)) {
  console.error(`overload: ${name}`);
  await Group.run(settings, async (group) => {
    const byHandler = [];
    for (const handler of HANDLERS) byHandler.push(await overload(group, handler === "busy loop", measuredMs, seed));
    results.overloads.set(name, byHandler);
    for (const workMs of name === "eropsar" ? TRICKLE_WORK_MS : []) {
      const byRate = [];
      for (const rate of TRICKLE_RATES) byRate.push(await trickle(group, workMs, rate, measuredMs / 7, seed));
      results.trickles.push(byRate);
    }
  });
}
for (const [name, settings] of only === "overload" ? [] : Object.entries(SHOP_POLICIES)) {
  console.error(`peak: ${name}`);
  const durationMs = Math.min((measuredMs * 10) / 7, LONGEST_PEAK_MS);
  results.peaks.set(name, await Group.run(settings, (group) => peak(group, durationMs, seed)));
}

const sections = { method, ...sectionsOf(results) };
console.log(Object.values(sections).join("\n\n"));
if (only === undefined) {
  const chart = writeDocs ? packagePath("docs/priority-benchmarks.svg") : join(tmpdir(), "priority-benchmarks.svg");
  writeFileSync(chart, drawChart(panelsOf(results)));
  console.log(`\nThe chart is in ${chart}`);
}
if (writeDocs) {
  const page = packagePath("docs/priority-benchmarks.md");
  const marked = /(?<=<!-- (\w+) -->\n)[\s\S]*?(?=<!-- \/\1 -->)/g;
  writeFileSync(
    page,
    readFileSync(page, "utf8").replace(marked, (_, name) => `${sections[name]}\n`),
  );
}
