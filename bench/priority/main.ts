// npm run bench:priority -- [--write-docs] [--only PART] [--seconds N] [--warmup N] [--seed N]
import { readFileSync, writeFileSync } from "node:fs";
import { cpus, loadavg, tmpdir } from "node:os";
import { join } from "node:path";
import { Command, Option } from "commander";
import { packagePath } from "../../src/base/package-path.js";
import { wholeNumber } from "../../src/cli/command.js";
import { exitOnSignals } from "../../test/support/arguments.js";
import { drawChart } from "./chart.js";
import { Group } from "./group.js";
import {
  atTwiceCapacity,
  longRequests,
  NO_LONG_WORK,
  type Overload,
  oneAtATime,
  overload,
  SCHEDULERS,
  statementInGroupMs,
  statementMs,
  trickle,
} from "./overload.js";
import { LONGEST_PEAK_MS, peak, SHOP_POLICIES } from "./peak.js";
import {
  type Overloads,
  overloadReport,
  type Peaks,
  peakReport,
  type Report,
  statementReport,
  TRICKLE_RATES,
  TRICKLE_WORK_MS,
  type Trickles,
  trickleReport,
} from "./report.js";

const PARTS = { overload: measureOverload, trickle: measureTrickle, statement: measureStatement, peak: measurePeak };

const { writeDocs, only, seconds, warmup, seed } = new Command("bench:priority")
  .option("--write-docs", "put the tables and the chart in docs/design/priority-benchmarks.md")
  .addOption(new Option("--only <part>", "run one part").choices(Object.keys(PARTS)))
  .option("--seconds <n>", "how long each overload case is measured; the others scale with it", wholeNumber(1, 600), 60)
  .option("--warmup <n>", "seconds of short calls after each start of a group", wholeNumber(0, 600), 20)
  .option("--seed <n>", "for arrivals and visitors", wholeNumber(0, 2 ** 30), 1)
  .parse()
  .opts();
exitOnSignals();
if (loadavg()[0] > 1)
  console.error(`The load average is ${loadavg()[0].toFixed(1)}: other work may distort the figures.`);
const measuredMs = 1000 * seconds;

async function measureOverload(): Promise<Report> {
  const works = Object.entries(longRequests()).map(([kind, request]) => [kind, atTwiceCapacity(request)] as const);
  const overloads: Overloads = new Map();
  for (const name of ["eropsar", "no interruption", "FIFO"] as const) {
    await Group.run(SCHEDULERS[name], warmup, async (group) => {
      for (const [kind, work] of name === "eropsar" ? [["none", NO_LONG_WORK] as const, ...works] : works) {
        console.error(`overload: ${name}, ${kind}`);
        const result = await overload(group, work, name === "FIFO" ? measuredMs / 4 : measuredMs, seed);
        overloads.set(kind, (overloads.get(kind) ?? new Map()).set(name, result));
      }
    });
  }
  return overloadReport(overloads);
}

function measureTrickle(): Promise<Report> {
  return Group.run(SCHEDULERS.eropsar, warmup, async (group) => {
    const trickles: Trickles = [];
    for (const workMs of TRICKLE_WORK_MS) {
      const byRate = [];
      for (const rate of TRICKLE_RATES) byRate.push(await trickle(group, workMs, rate, measuredMs / 7, seed));
      trickles.push(byRate);
    }
    return trickleReport(trickles);
  });
}

async function measureStatement(): Promise<Report> {
  const ownMs = { bare: statementMs(), inGroup: 0 };
  const results = new Map<string, Overload>();
  for (const name of ["eropsar", "eropsar with guard", "no interruption"] as const) {
    console.error(`statement: ${name}`);
    await Group.run(SCHEDULERS[name], warmup, async (group) => {
      if ((await group.call("Do", { fill: true }, {})).code !== 0) throw new Error("the table was not filled");
      if (name === "eropsar") ownMs.inGroup = await statementInGroupMs(group);
      const durationMs = name === "eropsar" ? measuredMs : measuredMs / 4;
      results.set(name, await overload(group, oneAtATime({ update: true }), durationMs, seed));
    });
  }
  return statementReport(results, ownMs);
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

for (const [part, measure] of Object.entries(PARTS)) {
  if (only !== undefined && only !== part) continue;
  const machine = `${cpus().length} cores of ${cpus()[0]?.model.trim()}, Node ${process.versions.node}`;
  const { text, panels } = await measure();
  const method = `Measured with \`--seconds ${seconds} --warmup ${warmup} --seed ${seed}\` on ${machine}.`;
  console.log(`${text}\n\n${method}\n`);
  if (panels.length > 0) {
    const chart = join(writeDocs ? packagePath("docs/design") : tmpdir(), `priority-${part}.svg`);
    writeFileSync(chart, drawChart(panels));
    console.log(`The chart is in ${chart}\n`);
  }
  if (!writeDocs) continue;
  const page = packagePath("docs/design/priority-benchmarks.md");
  const marked = new RegExp(`(?<=<!-- ${part} -->\\n)[\\s\\S]*?(?=<!-- /${part} -->)`);
  writeFileSync(
    page,
    readFileSync(page, "utf8").replace(marked, () => `${text}\n\n${method}\n`),
  );
}
