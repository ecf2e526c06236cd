import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { describe, test } from "vitest";
import { isRunning, monotonicMs } from "../../src/monitor/processes.js";
import { sleep, until } from "../support/wait.js";
import { LocalDomain } from "./local-domain.js";

const FENCED = { fence: true, boundMs: 5000 };

// Starting is the costly part, so one domain does it at a time.
let starting = Promise.resolve();
function startInTurn(domain, ...ids) {
  starting = starting.catch(() => {}).then(() => domain.start(...ids));
  return starting;
}

async function startDomain({ onTestFinished }, settings = {}, ids = ["a", "b", "c"]) {
  const domain = await LocalDomain.create(settings);
  onTestFinished(({ task }) => {
    if (task.result?.state === "fail") console.error([...domain.logs.values()].join("\n"));
    return domain.close();
  });
  await startInTurn(domain, ...ids);
  await domain.settled(...ids);
  return domain;
}

const stateOf = async (agent, id) => (await agent.status()).entities.find((entity) => entity.id === id)?.state;

// These spend their time waiting for leases to run out, so they wait together.
describe.concurrent("agents in processes of their own", () => {
  test("a paused host's fenced process is dead before its verdict, and an unfenced one is only unknown", async (context) => {
    const { expect } = context;
    const domain = await startDomain(context);
    const b = await domain.record("b");
    const fenced = await domain.launchActor("a", "web", FENCED);
    const free = await domain.launchActor("a", "batch", { boundMs: 500 });

    domain.signal("a", "SIGSTOP");
    const declaredAt = await b.seen("failure a/web");
    expect(isRunning(fenced)).toBe(false);
    expect(fenced.lastActAt()).toBeLessThan(declaredAt);
    expect(await stateOf(domain.agent("b"), "a")).toBe("failed");
    expect(await stateOf(domain.agent("b"), "a/batch")).toBe("unknown");
    await b.seen("agreed-suspected a");
    await until("c has the same list", async () => `${(await domain.agent("c").status()).suspects}` === "a");

    domain.signal("a", "SIGCONT");
    await domain.settled("a", "b", "c");
    await b.seen("agreed-alive a");
    expect((await domain.agent("b").status()).members.at(-1)).toBe("a");
    expect(await stateOf(domain.agent("b"), "a/batch")).toBe("correct");
    expect(isRunning(free)).toBe(true);
    expect(b.events.filter((event) => event.includes("/"))).toEqual(["join a/web", "join a/batch", "failure a/web"]);
  });

  test("a partitioned host fences itself, and a removed process stays fenced until all have heard", async (context) => {
    const { expect } = context;
    const domain = await startDomain(context, { firewalled: true });
    const b = await domain.record("b");
    const freed = await domain.launchActor("a", "freed", FENCED);
    const web = await domain.launchActor("a", "web", FENCED);
    await domain.agent("a").unregister("freed");

    domain.isolate("a");
    await domain.agent("a").unregister("web");
    const declaredAt = await b.seen("failure a/web");
    expect(web.lastActAt()).toBeLessThan(declaredAt);
    expect(isRunning(web)).toBe(false);
    expect(isRunning(freed)).toBe(true);
    expect(b.events).toContain("leave a/freed");
    await expect(domain.launchActor("a", "late", FENCED)).rejects.toThrow("holds no lease");
  });

  test("with UDP dropped, monitoring continues over the relay", async (context) => {
    const { expect } = context;
    const agents = { a: { relayAddress: true }, b: { relayAddress: true }, c: { relayAddress: true } };
    const domain = await startDomain(context, { firewalled: true, agents, leaseMs: 4000 });
    const b = await domain.record("b", { events: ["join", "failure"] });
    const web = await domain.launchActor("a", "web", FENCED);
    const routes = async () =>
      (await domain.agent("b").status()).targets.map(({ route, state }) => `${route} ${state}`);

    domain.drop("meta l4proto udp");
    await sleep(domain.config.leaseMs + 500);
    await until("b uses the relay", async () => `${await routes()}` === "relay alive,relay alive");
    expect(isRunning(web)).toBe(true);
    expect(b.events).toEqual(["join a/web"]);
    process.kill(web.pid, "SIGKILL");
    await b.seen("failure a/web");

    domain.drop();
    await until("b is back on UDP", async () => `${await routes()}` === "udp alive,udp alive");
  });

  test("a host behind a firewall is reached through another's relay", async (context) => {
    const { expect } = context;
    const agents = { outside: { relayAddress: true }, gate: { relayAddress: true }, inside: { via: "gate" } };
    const domain = await LocalDomain.create({ firewalled: true, agents });
    context.onTestFinished(() => domain.close());
    domain.drop(`udp sport ${domain.portOf("outside")}`, `udp dport ${domain.portOf("outside")}`);
    await startInTurn(domain, "outside", "gate", "inside");
    const inside = async () => (await domain.agent("outside").status()).targets.find(({ id }) => id === "inside");
    await until("outside hears inside", async () => (await inside()).state === "alive");
    expect((await inside()).route).toBe("relay");
  });

  test("the lead passes in joining order, and NFD-L keeps a restarting agent from it", async (context) => {
    const { expect } = context;
    const domain = await LocalDomain.create({ leaseMs: 4000, election: { periodMs: 100, marginMs: 900 } });
    context.onTestFinished(() => domain.close());
    await startInTurn(domain, "b", "c");
    await domain.settled("b", "c");
    const [leader, second] = (await domain.agent("b").status()).members;
    await until("one is elected", async () => (await domain.agent(second).status()).elected);
    await sleep(1000);
    await domain.start("a");
    await domain.settled("a", "b", "c");
    const seen = await domain.record(second);

    // An agent that starts late has no past on disk, and must be taken in before the list can survive a loss.
    await until("a may vote", () => domain.storedGroup("a").trusted);
    await domain.stop(leader, "SIGTERM");
    await seen.seen(`leave ${leader}`);
    await domain.settled("a", second);
    expect((await domain.agent("a").status()).members).toEqual([second, "a"]);
    await seen.seen(`agreed-suspected ${leader}`);
    await domain.stop("a");
    await domain.start("a");
    await until("a follows the steady one", async () => (await domain.agent("a").status()).elected === second);
    expect(seen.events).not.toContain("elected a");
    expect(seen.events).not.toContain(`failure ${leader}`);
  });

  test("a stalled disk holds a registration up, but costs no lease", async (context) => {
    const { expect } = context;
    const domain = await startDomain(context, { agents: { a: {} }, leaseMs: 3000 }, ["a"]);
    const web = await domain.launch("a", { name: "web", command: ["sleep", "300"], ...FENCED });
    // Writing to a pipe waits for a reader, and then cannot be synced.
    const pipe = join(domain.config.dataDir, "agent-a", "state.json.new");
    execFileSync("mkfifo", [pipe]);
    const refusal = domain.agent("a").register({ name: "again", pid: web.pid, boundMs: 500 }).catch(String);
    await sleep(domain.config.leaseMs);
    await readFile(pipe);
    expect(await refusal).toContain("cannot write");
    expect(isRunning(web)).toBe(true);
  });

  test("styles, rates and targets change while running", async (context) => {
    const { expect } = context;
    const domain = await startDomain(context, { agents: { a: {}, b: {} } }, ["a", "b"]);
    const a = domain.agent("a");
    const target = async () => (await a.status()).targets[0];
    for (const [style, detector] of [
      ["pull", "phi"],
      ["dual", "arima+error"],
      ["push", "brown+confidence"],
    ]) {
      await a.setTarget({ id: "b", style, detector, periodMs: 20, marginMs: 100 });
      await until(`heartbeats come by ${style}`, async () => (await target()).qualities[0].detectionMs > 0);
      const pausedAt = monotonicMs();
      const { seen, close } = await domain.record("a");
      domain.signal("b", "SIGSTOP");
      await until("b is suspected", async () => (await target()).state === "suspected");
      domain.signal("b", "SIGCONT");
      expect(await seen("alive b")).toBeGreaterThan(pausedAt);
      expect(await target()).toMatchObject({ style, detector, periodMs: 20 });
      close();
    }
    await a.removeTarget("b");
    expect((await a.status()).targets).toEqual([]);
    await expect(a.setTarget({ id: "b", detector: "brwn+error" })).rejects.toThrow('did you mean "brown+error"');
    await expect(a.setTarget({ id: "z" })).rejects.toThrow('has no agent "z"');
  });

  test("an agent that is away keeps a removed process fenced, and one with another secret is not heard", async (context) => {
    const { expect } = context;
    const domain = await startDomain(context, {}, ["a", "b"]);
    await domain.launchActor("a", "web", FENCED);
    await expect(domain.agent("a").unregister("web")).rejects.toThrow("stays fenced");
    writeFileSync(join(domain.folder, "secret"), "not the secret of the others");
    await domain.start("c");
    await until("c complains", () => domain.logs.get("c").includes("whose secret"));
    await until("a complains", () => domain.logs.get("a").includes("whose secret"));
    expect(await stateOf(domain.agent("a"), "c")).toBe("unknown");
    expect((await domain.agent("c").status()).holdsLease).toBe(false);
    expect(domain.logs.get("c")).not.toContain("not the secret");
  });
});
