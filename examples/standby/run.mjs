// A standby web server takes over from its primary, and the two never serve at once.
// The primary's agent is frozen while its server goes on serving: to a plain timeout, that looks like a crash.
// Run: node examples/standby/run.mjs [CONFIGURATION]
import { execFile, spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { copyFileSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

const beside = (file) => fileURLToPath(new URL(file, import.meta.url));
const folder = mkdtempSync(join(tmpdir(), "standby-"));
const node = process.execPath;
const monitor = [beside("../../dist/cli/main.js"), "monitor"];
const run = (...args) => promisify(execFile)(node, [...monitor, ...args], { cwd: folder });
const launchWeb = (id) => [
  ..."launch web --bound-ms 2500 --fence --id".split(" "),
  id,
  "--",
  node,
  beside("server.mjs"),
  id,
];

async function retry(attempt) {
  for (const deadline = Date.now() + 40_000; ; await sleep(20)) {
    try {
      return await attempt();
    } catch (error) {
      if (isInterrupted || Date.now() > deadline) throw error;
    }
  }
}

async function ask(id) {
  const port = Number.parseInt(readFileSync(join(folder, "data", `agent-${id}`, "web.log"), "utf8"), 10);
  return (await fetch(`http://127.0.0.1:${port}`, { signal: AbortSignal.timeout(1000) })).json();
}

copyFileSync(process.argv[2] ?? beside("monitor.yaml"), join(folder, "monitor.yaml"));
writeFileSync(join(folder, "secret"), randomBytes(32).toString("hex"));
const agents = ["primary", "standby", "witness"].map((id) =>
  spawn(node, [...monitor, "agent", "--id", id], { cwd: folder, stdio: "ignore" }),
);
const exits = agents.map((agent) => once(agent, "exit"));
// Ends by way of the clean-up below, or the frozen agent would stay behind.
let isInterrupted = false;
process.on("SIGINT", () => {
  isInterrupted = true;
});

try {
  const onFailure = ["--entity", "primary/web", "--events", "failure", "--", node, ...monitor, ...launchWeb("standby")];
  await retry(() => run("notify", "add", "takeover", "--id", "standby", ...onFailure));
  await retry(() => run("status", "--id", "witness"));
  await retry(() => run(...launchWeb("primary")));
  let lastOfPrimary = await retry(() => ask("primary"));
  console.log("The primary serves. Freezing its agent, but not its web server.");
  agents[0].kill("SIGSTOP");

  const askPrimary = async () => {
    lastOfPrimary = await ask("primary").catch(() => lastOfPrimary);
  };
  const firstOfStandby = await retry(() => askPrimary().then(() => ask("standby")));
  console.log("The standby serves. Waking the primary's agent.");
  agents[0].kill("SIGCONT");
  for (let tries = 0; tries < 10; tries++) await sleep(50).then(askPrimary);

  const gapMs = Math.round(firstOfStandby.servedAtMs - lastOfPrimary.servedAtMs);
  if (gapMs <= 0) throw new Error("both servers answered at once");
  console.log(`The primary's last answer came ${gapMs} ms before the standby's first.`);
} finally {
  for (const agent of agents) for (const signal of ["SIGCONT", "SIGTERM"]) agent.kill(signal);
  await Promise.all(exits);
  rmSync(folder, { recursive: true });
}
