// npm run bench:priority -- [--write-docs] [--only overload|peak] [--seconds N] [--warmup N] [--seed N]
import { readFileSync, writeFileSync } from "node:fs";
import { cpus, loadavg, tmpdir } from "node:os";
import { join } from "node:path";
import { Command, Option } from "commander";
import { packagePath } from "../../src/base/package-path.js";
import { wholeNumber } from "../../src/cli/command.js";
import { exitOnSignals } from "../../test/support/arguments.js";
import { drawChart } from "./chart.js";
import { Group } from "./group.js";
import { overload, SCHEDULERS, trickle } from "./overload.js";
import { LONGEST_PEAK_MS, peak, SHOP_POLICIES } from "./peak.js";
import {
  HANDLERS,
  type Overloads,
  overloadReport,
  type Peaks,
  peakReport,
  type Report,
  TRICKLE_RATES,
  TRICKLE_WORK_MS,
  type Trickles,
} from "./report.js";

const { writeDocs, only, seconds, warmup, seed } = new Command("bench:priority")
  .option("--write-docs", "put the tables and the chart in docs/priority-benchmarks.md")
  .addOption(new Option("--only <part>", "run one part").choices(["overload", "peak"]))
  .option("--seconds <n>", "how long each overload case is measured; the others scale with it", wholeNumber(1, 600), 60)
  .option("--warmup <n>", "seconds of short calls after each start of a group", wholeNumber(0, 600), 20)
  .option("--seed <n>", "for arrivals and visitors", wholeNumber(0, 2 ** 30), 1)
  .parse()
  .opts();
exitOnSignals();
const measuredMs = 1000 * seconds;

async function measureOverload(): Promise<Report> {
  const overloads: Overloads = new Map();
  const trickles: Trickles = [];
  for (const [name, settings] of Object.entries(SCHEDULERS)) {
    console.error(`overload: ${name}`);
    await Group.run(settings, warmup, async (group) => {
      const byHandler = [];
      for (const handler of HANDLERS) byHandler.push(await overload(group, handler === "busy loop", measuredMs, seed));
      overloads.set(name, byHandler);
      for (const workMs of name === "eropsar" ? TRICKLE_WORK_MS : []) {
        const byRate = [];
        for (const rate of TRICKLE_RATES) byRate.push(await trickle(group, workMs, rate, measuredMs / 7, seed));
        trickles.push(byRate);
      }
    });
  }
  return overloadReport(overloads, trickles);
}

async function measurePeak(): Promise<Report> {
  const peaks: Peaks = new Map();
  const durationMs = Math.min((measuredMs * 10) / 7, LONGEST_PEAK_MS);
  for (const [name, settings] of Object.entries(SHOP_POLICIES)) {
    console.error(`peak: ${name}`);
    peaks.set(name, await Group.run(settings, warmup, (group) => peak(group, durationMs, seed)));
  }
  return peakReport(peaks);
}

for (const [part, measure] of Object.entries({ overload: measureOverload, peak: measurePeak })) {
  if (only !== undefined && only !== part) continue;
  const machine = `${cpus().length} cores of ${cpus()[0]?.model.trim()}, Node ${process.versions.node}`;
  const load = `a load average of ${loadavg()[0].toFixed(1)} at the start`;
  const { sections, panels } = await measure();
  const method = `Measured with \`--seconds ${seconds} --warmup ${warmup} --seed ${seed}\` on ${machine}, with ${load}.`;
  const texts = { ...sections, [part]: `${sections[part]}\n\n${method}` };
  const chart = join(writeDocs ? packagePath("docs") : tmpdir(), `priority-${part}.svg`);
  writeFileSync(chart, drawChart(panels));
  console.log(`${Object.values(texts).join("\n\n")}\n\nThe chart is in ${chart}\n`);
  if (!writeDocs) continue;
  const page = packagePath("docs/priority-benchmarks.md");
  const marked = /(?<=<!-- (\w+) -->\n)[\s\S]*?(?=<!-- \/\1 -->)/g;
  const rewrite = (old: string, name: string): string => (name in texts ? `${texts[name]}\n` : old);
  writeFileSync(page, readFileSync(page, "utf8").replace(marked, rewrite));
}
