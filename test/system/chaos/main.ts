import { randomInt } from "node:crypto";
import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { program } from "commander";
import { seeded } from "../../detection/seeded.js";
import { addSetting, numberFrom } from "../../support/arguments.js";
import { sleep, until } from "../../support/wait.js";
import { enterPrivateNetwork, PrivateNetwork } from "../../transport/private-network.js";
import { Callers, PRIORITIES } from "./callers.js";
import { FAULTS, saboteur, schedule, shuffled } from "./faults.js";
import { Registers } from "./registers.js";
import { Shoppers } from "./shoppers.js";

const WRITES_PER_FAULT = 20;
const OVERTIME_SECONDS = 240;
const LONG_RUN_SECONDS = 300;
const MAX_DISK_MB = 512;
/** The troublemaker's handlers cause these. */
const EXPECTED_ERRORS =
  /the executor died and is being replaced: .*exit code 1|chaos.Registers\/Write.*(differ|agree)|agree.*chaos.Registers\/Write/;

const options = program
  .name("npm run chaos --")
  .description("Drives real replicas through kills, pauses and partitions, and checks what their clients saw.")
  .option("--seconds <time>", "the least length of the run", numberFrom(1, 3600), 600)
  .option("--faults <count>", "the least number of faults", numberFrom(1, 10_000), 100)
  .option("--seed <number>", "of the fault schedule; random by default", numberFrom(0, 2 ** 31))
  .option("--replicas <count>", "the size of the group", numberFrom(3, 7), 3)
  .option("--set <key=value>", "a configuration key, such as detector.kind=phi", addSetting, {})
  .option("--json", "print the result as JSON")
  .parse()
  .opts();
await enterPrivateNetwork();

const seed = options.seed ?? randomInt(2 ** 31);
const service = fileURLToPath(new URL("service.mjs", import.meta.url));
const network = await PrivateNetwork.withCluster({ size: options.replicas, service, insecure: true, ...options.set });
const { cluster } = network;
console.error(`seed ${seed}`);
process.env.CHAOS_CHARGES = join(cluster.folder, "charges");
for (const id of cluster.ids) network.start(id);
await cluster.ready();
await cluster.setPriorities(PRIORITIES);

const callers = new Callers(cluster);
const shoppers = await Shoppers.start(callers, seeded(seed + 1));
const registers = new Registers(callers, seeded(seed + 2));
const startedAt = performance.now();
const elapsedSeconds = () => (performance.now() - startedAt) / 1000;
const faults = [];
const problems = [];
let longestRecoveryMs = 0;

let largestDiskMb = 0;
setInterval(() => {
  for (const id of cluster.ids) {
    const sizes = readdirSync(cluster.dataOf(id)).map(
      (name) => statSync(cluster.dataOf(id, name), { throwIfNoEntry: false })?.size ?? 0,
    );
    largestDiskMb = Math.max(largestDiskMb, Math.round(sizes.reduce((sum, size) => sum + size, 0) / 1e6));
  }
}, 500).unref();

function progress(when) {
  const goal = callers.counts.writes + WRITES_PER_FAULT;
  return until(`writes are answered ${when}`, () => callers.counts.writes >= goal);
}

async function strike() {
  const hands = saboteur(network);
  const victims = seeded(seed + 3);
  await progress("before any fault");
  let coordinator = await cluster.coordinator();
  for (const fault of schedule(seeded(seed), options.seconds >= LONG_RUN_SECONDS)) {
    // A slow machine gets more time to reach the number of faults.
    const overtime = faults.length < options.faults ? OVERTIME_SECONDS : 0;
    if (elapsedSeconds() >= options.seconds + overtime) return;
    const crashed = cluster.ids.find((id) => !cluster.running(id));
    if (crashed !== undefined) throw new Error(`replica ${crashed} ended by itself`);
    const ids = shuffled(victims, cluster.ids);
    const victim = fault.role === "coordinator" ? coordinator : ids.find((id) => id !== coordinator);
    const others = ids.filter((id) => id !== victim);
    faults.push({ ...fault, victim, at: performance.now() });
    const sofar = `${elapsedSeconds().toFixed(1)} s, ${callers.counts.writes} writes`;
    console.error(`${sofar}: ${fault.kind}, ${fault.role} ${victim}, ${fault.holdMs} ms`);
    await FAULTS[fault.kind](hands, victim, others);
    await sleep(fault.holdMs);
    if (fault.mustServe) await progress(`while ${victim} is away`);
    hands.mend();
    if (fault.restMs === 0) continue;
    const mendedAt = performance.now();
    await cluster.ready();
    longestRecoveryMs = Math.max(longestRecoveryMs, Math.round(performance.now() - mendedAt));
    await Promise.all([progress("after the fault"), sleep(fault.restMs)]);
    coordinator = await cluster.coordinator();
  }
}

async function check() {
  await cluster.ready();
  await until("every kind of trouble was sent", () => !Object.values(registers.troubles).includes(0));
  await progress("at the end");
  await callers.stop();
  await registers.readEverywhere(cluster);
  await until("every workflow has ended", async () => {
    return (await cluster.admin.ask("ListWorkflows", { stuckOnly: false })).workflows.length === 0;
  });
  problems.push(
    ...(await shoppers.problems(cluster)),
    ...shoppers.chargeProblems(readFileSync(process.env.CHAOS_CHARGES, "utf8")),
  );
  const verification = await cluster.verify();
  if (!verification.equal) problems.push(`the replicas differ: ${JSON.stringify(verification)}`);
  // A replica that diverged and rebuilt itself would end equal.
  for (const [id, lines] of cluster.output) {
    const complaint = lines.find((line) => /"level":(50|60|"error"|"fatal")/.test(line) && !EXPECTED_ERRORS.test(line));
    if (complaint !== undefined) problems.push(`replica ${id} logged an error: ${complaint}`);
  }
  const { writes, rollbacks } = callers.counts;
  const leastWrites = Math.max(options.faults, options.seconds) * WRITES_PER_FAULT;
  if (faults.length < options.faults) problems.push(`too few faults: ${faults.length} of ${options.faults}`);
  if (writes < leastWrites) problems.push(`too little load: ${writes} of ${leastWrites} writes`);
  if (largestDiskMb > MAX_DISK_MB) problems.push(`a data directory reached ${largestDiskMb} MB`);
  if (rollbacks === 0 && cluster.config.priority.interrupt) problems.push("no call was rolled back");
}

await strike()
  .then(check)
  .catch((error) => problems.push(error.message));
// The history is worth checking even if the group has stopped answering.
await callers.stop();
problems.push(...registers.problems());

const result = {
  seed,
  seconds: Math.round(elapsedSeconds()),
  faults: faults.length,
  kinds: Object.fromEntries(Object.keys(FAULTS).map((name) => [name, faults.filter((f) => f.kind === name).length])),
  troubles: registers.troubles,
  longestRecoveryMs,
  largestDiskMb,
  calls: callers.counts,
  failedAttempts: callers.failures,
  checkedCalls: registers.history.length,
  checkedOrders: [...shoppers.orders.values()].flat().length,
  checkedPurchases: shoppers.purchases.length,
  problems,
};
console.log(options.json ? JSON.stringify(result) : result);
if (problems.length === 0) await cluster.stop();
else {
  for (const id of cluster.ids) writeFileSync(join(cluster.folder, `${id}.log`), cluster.log(id));
  const { timeOrigin } = performance;
  writeFileSync(join(cluster.folder, "run.json"), JSON.stringify({ timeOrigin, faults, history: registers.history }));
  console.error(`Failed. The logs, data and history are in ${cluster.folder}`);
}
process.exit(problems.length === 0 ? 0 : 1);
