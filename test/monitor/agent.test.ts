import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import { pino } from "pino";
import { expect, onTestFinished, test, vi } from "vitest";
import { loadMonitorConfig, margins, predictedTimeout, socketOf, startAgent } from "../../src/monitor/index.js";
import { domainKey, seal } from "../../src/monitor/messages.js";
import { fenceProcess, identify, identifyOwned, isRunning } from "../../src/monitor/processes.js";
import { scratchFolder } from "../support/scratch.js";
import { until } from "../support/wait.js";
import { CLI, LocalDomain } from "./local-domain.js";

const SLEEP = ["sleep", "300"];
const log = pino({ level: "silent" });

async function createDomain(settings = {}) {
  const domain = await LocalDomain.create({ agents: { a: {} }, ...settings });
  onTestFinished(() => domain.close());
  return domain;
}

async function startHere(domain, id = "a", options = {}) {
  const agent = await startAgent(domain.config, id, { log, ...options });
  onTestFinished(() => agent.close());
  return agent;
}

function startChild(program, ...args) {
  const child = spawn(program, args);
  onTestFinished(() => void child.kill("SIGKILL"));
  return child;
}

test("a zombie counts as failed", async () => {
  const domain = await createDomain();
  const agent = await startHere(domain);
  const { seen } = await domain.record("a");
  // The shell becomes a sleep, which never collects its child.
  const parent = startChild("sh", "-c", "sleep 60 & echo $!; exec sleep 60");
  const pid = Number((await once(parent.stdout, "data"))[0]);
  await until("the shell is gone", () => readFileSync(`/proc/${parent.pid}/comm`, "utf8") === "sleep\n");
  await agent.register({ name: "child", pid, boundMs: 300 });
  process.kill(pid, "SIGKILL");
  await seen("failure a/child");
  expect(readFileSync(`/proc/${pid}/stat`, "utf8")).toMatch(/\) Z /);
  await expect(agent.register({ name: "again", pid, boundMs: 300 })).rejects.toThrow("is running");
});

test("a process whose first thread has ended is still running", async () => {
  const script =
    "import ctypes,threading,time; threading.Thread(target=time.sleep,args=[60]).start(); ctypes.CDLL(None).pthread_exit(0)";
  const { pid } = startChild("/usr/bin/python3", "-c", script);
  await until("it looks like a zombie", () => /\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8")));
  expect(isRunning(identify(pid))).toBe(true);
});

test("a reused pid counts as failed, and fencing spares its new owner", async () => {
  const domain = await createDomain();
  const child = startChild(...SLEEP);
  await domain.start("a");
  await domain.agent("a").register({ name: "old", pid: child.pid, boundMs: 300 });
  await domain.stop("a");
  // What the agent would find if the process had ended and a younger one had its pid.
  const file = join(dirname(socketOf(domain.config, "a")), "state.json");
  const state = JSON.parse(readFileSync(file, "utf8"));
  Object.assign(state.processes[0], { fenced: true, isGuarded: true }).id.birth += "0";
  writeFileSync(file, JSON.stringify(state));
  const agent = await startHere(domain);
  expect((await agent.status()).entities.at(-1)).toMatchObject({ id: "a/old", state: "failed" });
  child.kill("SIGTERM");
  expect((await once(child, "exit"))[1]).toBe("SIGTERM");
});

test("another user's process can be monitored, but not fenced or signalled", async () => {
  const agent = await startHere(await createDomain());
  const { pid } = startChild(...SLEEP);
  const asAnotherUser = vi.spyOn(process, "getuid").mockReturnValue(process.getuid() + 1);
  onTestFinished(() => asAnotherUser.mockRestore());
  await expect(agent.register({ name: "x", pid, boundMs: 3000, fence: true })).rejects.toThrow("another user");
  await expect(agent.addNotified({ name: "x", pid, signal: "SIGTERM" })).rejects.toThrow("another user");
  expect(await agent.register({ name: "x", pid, boundMs: 3000 })).toMatchObject({ state: "correct" });
});

test("admission refuses what it cannot keep, and says why", async () => {
  const domain = await createDomain({ subSlots: 1 });
  await startHere(domain);
  const agent = domain.agent("a");
  const { pid } = startChild(...SLEEP);
  const refused = (request) => expect(agent.register({ name: "x", boundMs: 300, ...request })).rejects;
  await refused({ pid, boundMs: 299 }).toThrow("use at least 300");
  await refused({ pid, boundMs: 2000, fence: true }).toThrow("use at least 2300");
  await refused({ pid, name: "../x" }).toThrow("name: use up to 63");
  await refused({}).toThrow("give a pid or a command");
  await refused({ command: ["/no/such/program"] }).toThrow("cannot launch /no/such/program");
  await agent.register({ name: "x", pid, boundMs: 300 });
  await refused({ pid }).toThrow("already registered");
  await refused({ pid, name: "y", boundMs: 60_000 }).toThrow("the schedule is full");
  await agent.unregister("x");
  expect(await agent.register({ name: "y", pid, boundMs: 60_000 })).toMatchObject({ id: "a/y", pid });
  await expect(agent.subscribe({ entity: "y" })).rejects.toThrow("write AGENT or AGENT/NAME");
  await expect(startAgent(domain.config, "a", { log })).rejects.toThrow("running already");
  expect(statSync(dirname(socketOf(domain.config, "a"))).mode & 0o777).toBe(0o700);
});

test("events reach a signal and a command, whose arguments no shell sees", async () => {
  const domain = await createDomain();
  const agent = await startHere(domain);
  const listener = startChild(...SLEEP);
  const exited = once(listener, "exit");
  const out = join(domain.folder, "out");
  const script = `const e = process.env; fs.appendFileSync(process.argv[1], [e.EROPSAR_EVENT, e.EROPSAR_ENTITY, process.argv[2]] + "\\n")`;
  await agent.addNotified({ name: "sig", entity: "a/job", events: ["failure"], pid: listener.pid, signal: "SIGUSR2" });
  await agent.addNotified({ name: "cmd", entity: "a/job", command: [process.execPath, "-e", script, out, "$HOME; *"] });
  await agent.register({ name: "job", command: ["true"], boundMs: 300 });
  expect((await exited)[1]).toBe("SIGUSR2");
  await until("both commands ran", () => readFileSync(out, "utf8").includes("failure"));
  expect(readFileSync(out, "utf8")).toBe("join,a/job,$HOME; *\nfailure,a/job,$HOME; *\n");
});

test("a killed agent's watchdog ends a fenced process and its workers, and a restart keeps the rest", async () => {
  const domain = await createDomain();
  await domain.start("a");
  const agent = domain.agent("a");
  const pidFile = join(domain.folder, "worker");
  const command = ["sh", "-c", 'sleep 300 & echo $! > "$0"; wait', pidFile];
  const web = await domain.launch("a", { name: "web", command, boundMs: 3000, fence: true });
  const worker = identifyOwned(await until("the worker runs", () => Number(readFileSync(pidFile, "utf8"))));
  onTestFinished(() => fenceProcess(worker));
  await domain.launch("a", { name: "batch", command: SLEEP, boundMs: 300 });
  await agent.addNotified({ name: "note", command: ["true"] });

  await domain.stop("a");
  await until("both are fenced", () => !isRunning(web) && !isRunning(worker));
  await domain.start("a");
  const { entities, notified } = await agent.status();
  expect(entities.slice(1).map(({ id, state }) => `${id} ${state}`)).toEqual(["a/web failed", "a/batch correct"]);
  expect(notified).toMatchObject([{ name: "note" }]);
});

test.each(["SIGKILL", "SIGSTOP"])("after %s to its watchdog, an agent fences and starts another", async (signal) => {
  const domain = await createDomain({ periodMs: 50, leaseMs: 1500, guardMs: 100 });
  const agent = await startHere(domain);
  const web = await domain.launch("a", { name: "web", command: SLEEP, boundMs: 3000, fence: true });
  const { watchdogPid } = await agent.status();
  process.kill(watchdogPid, signal);
  await until("the process is fenced", () => !isRunning(web));
  await until(
    "there is a new watchdog",
    async () => ((await agent.status()).watchdogPid ?? watchdogPid) !== watchdogPid,
  );
  expect(existsSync(`/proc/${watchdogPid}`)).toBe(false);
});

test("a detector of the user's own decides", async () => {
  const domain = await createDomain({ agents: { a: {}, b: {} }, targets: { detector: "doubter", periodMs: 20 } });
  const detectors = { doubter: predictedTimeout(() => () => -60_000, margins.fixed) };
  const a = await startHere(domain, "a", { detectors });
  await startHere(domain, "b", { detectors });
  const target = async () => (await a.status()).targets[0];
  await until("it has erred", async () => (await target()).qualities.at(-1).mistakes > 0);
  expect(await target()).toMatchObject({ detector: "doubter", state: "suspected" });
});

test("the relay takes only sealed packets for configured members", async () => {
  const domain = await createDomain({ agents: { a: { relayAddress: true }, b: {} } });
  await startHere(domain);
  const post = async (body) =>
    (await fetch(`http://${domain.config.agents[0].relayAddress}/v1/relay`, { method: "POST", body })).status;
  const header = { from: "b", epoch: 1, toEpoch: 0, counter: 1, directCounter: 0, relayed: true };
  const packet = (to, key = domainKey(domain.config)) =>
    seal(key, { ...header, to, message: { type: "rate", periodMs: 0 } });
  expect(await post(packet("b"))).toBe(204);
  expect(await post(packet("stranger"))).toBe(403);
  expect(await post(packet("b", domainKey({ ...domain.config, leaseMs: 9000 })))).toBe(403);
  expect(await post("hello")).toBe(403);
});

test.each([
  ["leaseMs: 900", "monitor.yaml:4: leaseMs: use at least guardMs + 8 periods, 1300"],
  ["periodMS: 50", 'did you mean "periodMs"'],
  ['  - { id: a, address: "127.0.0.1:2" }', "another agent has this id"],
  ['  - { id: b, address: "127.0.0.1:2", via: a }', "name an agent that has a relayAddress"],
])("a configuration with %s is refused", (line, message) => {
  const text = `domain: d\nagents:\n  - { id: a, address: "127.0.0.1:1" }\n${line}\nsecretFile: s\n`;
  expect(() => loadMonitorConfig(join(scratchFolder({ "monitor.yaml": text }), "monitor.yaml"))).toThrow(message);
});

test("the commands add, list, find and remove", async () => {
  const domain = await createDomain();
  await startHere(domain);
  const options = { cwd: domain.folder, env: { ...process.env, EROPSAR_AGENT: "a" } };
  const run = async (line) =>
    (await promisify(execFile)(process.execPath, [CLI, "monitor", ...line.split(" ")], options)).stdout;
  const { pid } = startChild(...SLEEP);
  await run(`add db --pid ${pid} --bound-ms 500`);
  await run("launch job --bound-ms 500 -- ls -l");
  await run("notify add page --entity a/db --events failure -- true --loud");
  const [faulty, correct, one, notified] = await Promise.all(
    ["faulty --json", "correct", "find a/db --json", "notify find page"].map(run),
  );
  expect(JSON.parse(faulty)).toMatchObject([{ id: "a/job", state: "failed" }]);
  expect(correct).toMatch(/^a\/db +correct +\d+ +no +500 ms/m);
  expect(JSON.parse(one)).toMatchObject({ pid, boundMs: 500 });
  expect(notified).toMatch(/page +a\/db +failure +\["true","--loud"\]/);
  await Promise.all(["remove db", "notify remove page"].map(run));
  expect((await domain.agent("a").status()).notified).toEqual([]);
  await expect(run("find a/db")).rejects.toMatchObject({ code: 1, stderr: expect.stringContaining("knows no entity") });
});
