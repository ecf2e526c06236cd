// Real kills, pauses and partitions against three agents: npm run bench:faults -- [FAULTS] [SEED]
import { loadavg } from "node:os";
import { formatTable, wholeNumber } from "../../src/cli/command.js";
import { hostBoundMs } from "../../src/monitor/domain/domain.js";
import { isRunning, monotonicMs, signalProcess } from "../../src/monitor/processes.js";
import { seeded } from "../../test/detection/seeded.js";
import { LocalDomain } from "../../test/monitor/local-domain.js";
import { sleep } from "../../test/support/wait.js";

const [count = 200, seed = 1] = process.argv.slice(2).map((text) => wholeNumber(1)(text));
const random = seeded(seed);
const IDS = ["a", "b", "c"];
const PROCESS_BOUND_MS = 500;
const domain = await LocalDomain.create({ firewalled: true });
const leaseBoundMs = hostBoundMs(domain.config);

interface Fault {
  readonly name: string;
  readonly fenced: boolean;
  /** Whether it must end in a verdict. A shorter fault may, and then the verdict must be true. */
  readonly isFatal: boolean;
  inflict(host: string, actor): unknown;
  heal?(host: string, actor): unknown;
}

const pauseHost = {
  inflict: (host, actor) => [domain.signal(host, "SIGSTOP"), signalProcess(actor, "SIGSTOP")],
  heal: (host, actor) => [signalProcess(actor, "SIGCONT"), domain.signal(host, "SIGCONT")],
};
const pauseAgent = {
  inflict: (host) => domain.signal(host, "SIGSTOP"),
  heal: (host) => domain.signal(host, "SIGCONT"),
};
const partition = { inflict: (host) => domain.isolate(host), heal: () => domain.drop() };
const fatal = { fenced: true, isFatal: true };
const passing = { fenced: true, isFatal: false };

const FAULTS: Fault[] = [
  { name: "kill process", fenced: false, isFatal: true, inflict: (_, actor) => signalProcess(actor, "SIGKILL") },
  {
    name: "kill agent",
    ...fatal,
    inflict: (host) => domain.signal(host, "SIGKILL"),
    heal: (host) => domain.start(host),
  },
  { name: "pause agent", ...fatal, ...pauseAgent },
  { name: "pause agent and process", ...fatal, ...pauseHost },
  { name: "partition", ...fatal, ...partition },
  {
    name: "one-way partition",
    ...fatal,
    ...partition,
    inflict: (host) => domain.drop(`udp sport ${domain.portOf(host)}`),
  },
  { name: "pause of about a lease", ...passing, ...pauseHost },
  { name: "partition of about a lease", ...passing, ...partition },
];

const tallies = new Map(FAULTS.map((fault) => [fault, { runs: 0, verdicts: 0, detectionsMs: [] as number[] }]));
const violations: string[] = [];
let leastQuietMs = Infinity;

/** Resolves with the time of the verdict, having looked at the process in that same instant. */
async function awaitVerdict(subscription, actor, name: string): Promise<number | undefined> {
  for await (const _ of subscription) {
    const declaredAt = monotonicMs();
    if (isRunning(actor)) violations.push(`${name} was running at its verdict`);
    return declaredAt;
  }
  return undefined;
}

async function run(fault: Fault, name: string): Promise<void> {
  const host = IDS[Math.floor(random() * IDS.length)];
  const boundMs = fault.fenced ? leaseBoundMs : PROCESS_BOUND_MS;
  // An agent learns of its own child's end at once. One registered by pid has to be found by the schedule.
  const actor = await domain.launchActor(host, name, { boundMs, fence: fault.fenced, byPid: !fault.fenced });
  const filter = { entity: `${host}/${name}`, events: ["failure"] };
  const subscriptions = await Promise.all(
    IDS.filter((id) => id !== host).map((id) => domain.agent(id).subscribe(filter)),
  );
  const verdicts = Promise.all(subscriptions.map((subscription) => awaitVerdict(subscription, actor, name)));
  await sleep(random() * 300);

  await fault.inflict(host, actor);
  const inflictedAt = monotonicMs();
  const { leaseMs, guardMs } = domain.config;
  const lastingMs = fault.isFatal ? 30_000 : leaseMs - 2 * guardMs + random() * 3 * guardMs;
  await Promise.race([verdicts, sleep(lastingMs, undefined, { ref: false })]);
  await fault.heal?.(host, actor);
  await sleep(300);
  await domain.settled(...IDS);
  if (!isRunning(actor)) await Promise.race([verdicts, sleep(30_000, undefined, { ref: false })]);
  const hasSurvived = isRunning(actor);
  for (const subscription of subscriptions) subscription.close();

  const declared = (await verdicts).filter((time) => time !== undefined);
  const tally = tallies.get(fault);
  tally.runs++;
  if (declared.length > 0) tally.verdicts++;
  if (declared.length < subscriptions.length && (fault.isFatal || !hasSurvived))
    violations.push(`${name} went undetected`);
  for (const declaredAt of declared) {
    leastQuietMs = Math.min(leastQuietMs, declaredAt - actor.lastActAt());
    if (actor.lastActAt() > declaredAt) violations.push(`${name} acted after its verdict`);
    if (fault.isFatal) tally.detectionsMs.push(declaredAt - inflictedAt);
  }
  signalProcess(actor, "SIGKILL");
}

function report(loads: number[]): void {
  const rows = [...tallies].map(([{ name, fenced }, { runs, verdicts, detectionsMs }]) => {
    const boundMs = fenced ? leaseBoundMs : PROCESS_BOUND_MS;
    const sorted = detectionsMs.toSorted((a, b) => a - b).map(Math.round);
    const late = `${sorted.filter((ms) => ms > boundMs).length} of ${sorted.length}`;
    const times = sorted.length > 0 ? [boundMs, sorted[sorted.length >> 1], sorted.at(-1), late] : [];
    return [name, runs, verdicts, ...times];
  });
  console.log(formatTable([["FAULT", "RUNS", "DECLARED", "BOUND", "MEDIAN", "LONGEST", "LATE"], ...rows]));
  console.log(`least time from a process's last act to its verdict: ${leastQuietMs.toFixed(1)} ms`);
  const meanLoad = loads.reduce((sum, load) => sum + load) / loads.length;
  console.log(`load average: mean ${meanLoad.toFixed(1)}, highest ${Math.max(...loads).toFixed(1)}`);
  console.log(violations.join("\n") || "no process declared failed acted again, and no failure was missed");
}

domain.closeOnSignal();
try {
  await domain.start(...IDS);
  await domain.settled(...IDS);
  const loads: number[] = [];
  for (let index = 0; index < count; index++) {
    await run(FAULTS[index % FAULTS.length], `p${index}`);
    loads.push(loadavg()[0]);
  }
  report(loads);
  process.exitCode = violations.length > 0 ? 1 : 0;
} catch (error) {
  console.error(domain.warnings());
  throw error;
} finally {
  await domain.close();
}
