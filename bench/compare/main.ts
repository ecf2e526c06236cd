import { spawnSync } from "node:child_process";
import { createRequire } from "node:module";
import { availableParallelism, cpus, loadavg, release, totalmem } from "node:os";
import { program } from "commander";
import { packagePath } from "../../src/base/package-path.js";
import { addSetting, exitOnSignals, listOf, numberFrom, oneOf } from "../../test/support/arguments.js";
import { writeDocs } from "./docs.js";
import { errorsIn, figure, table } from "./figures.js";
import { distance, distanceRows } from "./sections/distance.js";
import { endurance, memoryRows, saturationRows } from "./sections/endurance.js";
import { failover, failoverRows } from "./sections/failover.js";
import { freshRows, quiet, start } from "./sections/fresh.js";
import { groupSizes, replicaRows, stageRows } from "./sections/replicas.js";
import { scale, scaleRows } from "./sections/scale.js";
import { keyValue, shop, throughputRows } from "./sections/throughput.js";
import { judge, targetRows } from "./targets.js";

/** Sections with the same `run` are measured together. */
const SECTIONS = {
  puts: { title: "Synced 256-byte puts over 10,000 keys", run: keyValue, rows: throughputRows },
  reads: { title: "90% linearizable reads, 10% puts", run: keyValue, rows: throughputRows },
  start: { title: "The first five seconds", run: start, rows: freshRows },
  quiet: { title: "Twenty puts a second", run: quiet, rows: freshRows },
  distance: { title: "Replicas far apart, simulated", run: distance, rows: distanceRows },
  shop: { title: "The shop", run: shop, rows: throughputRows },
  failover: { title: "Losing the coordinator", run: failover, rows: failoverRows },
  replicas: { title: "Five replicas against three", run: groupSizes, rows: replicaRows },
  stages: { title: "One caller's round trip and its stages", run: groupSizes, rows: stageRows },
  scale: { title: "Ten times the queue, clients or rows", run: scale, rows: scaleRows },
  memory: { title: "Memory", run: endurance, rows: memoryRows },
  saturation: { title: "Saturation with no faults", run: endurance, rows: saturationRows },
};
const NAMES = Object.keys(SECTIONS);
const SYSTEMS = ["eropsar", "etcd", "bare", "dqlite"];
const CLIENTS = ["h2load", "interceptor"];

const options = program
  .name("npm run bench --")
  .description(
    "Compares eropsar with etcd, dqlite and a bare grpc-js server. docs/design/performance.md has the method.",
  )
  .option("--only <sections>", NAMES.join(", "), listOf(oneOf(NAMES)), NAMES.slice(0, -1))
  .option("--systems <names>", "which to start", listOf(oneOf(SYSTEMS)), SYSTEMS)
  .option("--clients <kinds>", "how eropsar is called in puts, reads and shop", listOf(oneOf(CLIENTS)), CLIENTS)
  .option("--callers <counts>", "caller counts in puts, reads and shop", listOf(numberFrom(1, 1000)))
  .option("--runs <count>", "how often each figure is taken", numberFrom(1, 100), 3)
  .option("--seconds <time>", "the length of one measurement", numberFrom(0.1, 3600), 3)
  .option(
    "--warmup <seconds>",
    "load before the first measurement of each kind; etcd gets a fifth",
    numberFrom(0, 600),
    15,
  )
  .option("--calls <count>", "the length of the memory section", numberFrom(2e5, 1e9), 1e6)
  .option("--minutes <time>", "the length of the saturation section", numberFrom(0.01, 1440), 10)
  .option("--node-arg <arg>", "for the replicas, such as --node-arg=--cpu-prof", (arg, args) => [...args, arg], [])
  .option("--set <key=value>", "a configuration key, such as execution=inline", addSetting, {})
  .option("--json", "print every sample as JSON")
  .option("--write-docs", "rewrite the tables in docs/design/performance.md")
  .parse()
  .opts();

/** What the program says of itself, if these sections need it. */
function needed(sections: string[], command: string, flag: string, advice: string): string {
  if (!options.only.some((name) => sections.includes(name))) return "";
  const { error, stdout } = spawnSync(command, [flag], { encoding: "utf8" });
  return error ? program.error(`${command} is not on the PATH: install Debian's ${advice}`) : stdout;
}
const peer = (name: string, sections: string[]): string[] => (options.systems.includes(name) ? sections : []);
const withEtcd = peer("etcd", ["puts", "reads", "start", "quiet", "failover"]);
const etcd = /Version: (\S+)/.exec(
  needed(withEtcd, "etcd", "--version", "etcd-server, or leave it out of --systems"),
)?.[1];
needed(peer("dqlite", ["puts"]), "dqlite-benchmark", "--help", "go-dqlite, or leave dqlite out of --systems");
needed(["puts", "reads", "start"], "h2load", "--version", "nghttp2-client");
exitOnSignals();

const versionOf = (name) => createRequire(import.meta.url)(`${name}/package.json`).version;
const args = process.argv.slice(2).filter((arg) => arg !== "--write-docs" && arg !== "--json");
const command = ["npm run bench", ...(args.length > 0 ? ["--", ...args] : [])].join(" ");
const software = `eropsar ${versionOf("../..")}, Node ${process.versions.node}, grpc-js ${versionOf("@grpc/grpc-js")}`;
const hardware = `${availableParallelism()} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB`;
const kernel = `Linux ${/^\d+\.\d+/.exec(release())}`;
const provenance = `\`${command}\`: ${software}${etcd ? `, etcd ${etcd}` : ""}; ${hardware}, ${kernel}.`;
if (loadavg()[0] > 1) console.error(`The load average is ${figure(loadavg()[0])}: other work may distort the figures.`);

const samples = {};
function record(section, sample) {
  samples[section] = [...(samples[section] ?? []), sample];
  const shown = Object.entries(sample).slice(0, 6);
  const text = shown.map(([key, value]) => `${key}=${typeof value === "number" ? +value.toFixed(2) : value}`);
  console.error(`${Math.round(process.uptime())} s ${section}: ${text.join(" ")}`);
}
for (const run of new Set(options.only.map((name) => SECTIONS[name].run))) await run(options, record);

const measured = NAMES.filter((name) => name in samples);
if (measured.length === 0) program.error("None of these --systems takes part in these sections.");
const tables = Object.fromEntries(measured.map((name) => [name, SECTIONS[name].rows(samples[name])]));
const targets = judge(samples);
if (options.json) console.log(JSON.stringify({ version: 1, provenance, samples, targets }, null, 2));
else {
  for (const name of measured) console.log(`\n${SECTIONS[name].title}\n\n${table(tables[name])}`);
  const judged = targets.filter(({ verdict }) => verdict !== "not run");
  console.log(`\n${provenance}${judged.length > 0 ? `\n\n${table(targetRows(judged))}` : ""}`);
}
if (options.writeDocs) writeDocs(packagePath("docs/design/performance.md"), tables, targetRows(targets), provenance);
if (errorsIn(Object.values(samples).flat()) > 0) program.error("Some calls failed or got a wrong reply.");
