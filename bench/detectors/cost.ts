// An agent's CPU and memory with 50 fenced processes, in a domain of three: npm run build && npx tsx bench/detectors/cost.ts
import { readFileSync } from "node:fs";
import { loadavg } from "node:os";
import { hostBoundMs } from "../../src/monitor/domain/domain.js";
import { LocalDomain } from "../../test/monitor/local-domain.js";
import { sleep } from "../../test/support/wait.js";

const DURATION_MS = 30_000;
const MS_PER_TICK = 10;

function cpuMsOf(pid: number): number {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1].split(" ").slice(11, 13);
  return (Number(user) + Number(system)) * MS_PER_TICK;
}

const domain = await LocalDomain.create();
domain.closeOnSignal();
try {
  await domain.start("a", "b", "c");
  await domain.settled("a", "b", "c");
  const registration = { command: ["sleep", "600"], boundMs: hostBoundMs(domain.config), fence: true };
  for (let index = 0; index < 50; index++) await domain.launch("a", { name: `idle-${index}`, ...registration });
  const pids = { agent: domain.children.get("a").pid, watchdog: (await domain.agent("a").status()).watchdogPid };
  const before = Object.values(pids).map(cpuMsOf);
  await sleep(DURATION_MS);
  for (const [index, [name, pid]] of Object.entries(pids).entries()) {
    const percent = (100 * (cpuMsOf(pid) - before[index])) / DURATION_MS;
    const [, residentKiB] = /VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"));
    console.log(`${name}: ${percent.toFixed(1)}% of a core, ${Math.round(Number(residentKiB) / 1024)} MiB resident`);
  }
  const { entities } = await domain.agent("b").status();
  const correct = entities.filter(({ pid, state }) => pid && state === "correct");
  console.log(`${correct.length} processes correct, load average ${loadavg()[0].toFixed(1)}`);
} catch (error) {
  console.error(domain.warnings());
  throw error;
} finally {
  await domain.close();
}
