import { execFileSync, spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { packagePath } from "../../src/base/package-path.js";
import { connectAgent, loadMonitorConfig, socketOf } from "../../src/monitor/index.js";
import { fenceProcess, identify, monotonicMs } from "../../src/monitor/processes.js";
import { freeAddress } from "../support/ports.js";
import { until } from "../support/wait.js";

export const CLI = packagePath("dist/cli/main.js");

/** Stands for a process that must not act after its verdict: it keeps writing the time to a file. */
const ACTOR = `
  const fs = require("node:fs");
  const file = fs.openSync(process.argv[1], "w");
  setInterval(() => fs.writeSync(file, String(process.hrtime.bigint()).padStart(24), 0), 2);`;

/** A network namespace with only a loopback interface, where a firewall harms nobody else. */
async function privateNetwork() {
  const isRoot = process.getuid() === 0;
  const holder = spawn("unshare", [isRoot ? "-n" : "-Urn", "sh", "-c", "ip link set lo up && echo up && exec cat"], {
    stdio: ["pipe", "pipe", "inherit"],
  });
  const [said] = await Promise.race([once(holder.stdout, "data"), once(holder, "exit")]);
  if (String(said).trim() !== "up") throw new Error("cannot make a network namespace");
  const asUser = isRoot ? [] : ["-U", "--preserve-credentials"];
  return { holder, enter: ["nsenter", "-t", String(holder.pid), "-n", ...asUser] };
}

/** Agents as child processes, with a folder of their own. */
export class LocalDomain {
  folder = mkdtempSync(join(tmpdir(), "eropsar-"));
  file = join(this.folder, "monitor.yaml");
  children = new Map();
  logs = new Map();
  #clients = new Map();
  #started = [];
  #network;
  config;

  /** `agents` maps an id to its own settings; `relayAddress: true` stands for a free one. */
  static async create({ agents = { a: {}, b: {}, c: {} }, firewalled = false, ...settings } = {}) {
    const domain = new LocalDomain();
    if (firewalled) domain.#network = await privateNetwork();
    const entries = [];
    for (const [id, own] of Object.entries(agents)) {
      const relayAddress = own.relayAddress ? await freeAddress() : undefined;
      entries.push({ id, address: await freeAddress(), ...own, relayAddress });
    }
    writeFileSync(join(domain.folder, "secret"), randomBytes(32).toString("hex"));
    writeFileSync(domain.file, JSON.stringify({ domain: "test", secretFile: "secret", agents: entries, ...settings }));
    domain.config = loadMonitorConfig(domain.file);
    return domain;
  }

  agent(id) {
    if (!this.#clients.has(id)) this.#clients.set(id, connectAgent(socketOf(this.config, id)));
    return this.#clients.get(id);
  }

  async start(...ids) {
    for (const id of ids) {
      const command = [process.execPath, CLI, "monitor", "agent", "--config", this.file, "--id", id];
      const [program, ...args] = [...(this.#network?.enter ?? []), ...command];
      const child = spawn(program, args, { stdio: ["ignore", "ignore", "pipe"] });
      this.logs.set(id, "");
      child.stderr.on("data", (text) => this.logs.set(id, (this.logs.get(id) + text).slice(-100_000)));
      this.children.set(id, child);
    }
    for (const id of ids) await until(`agent ${id} answers`, () => this.agent(id).status());
  }

  /** Waits until each of them holds a lease and has exactly these in its joining order. */
  async settled(...ids) {
    await until(`${ids} form the domain`, async () => {
      const statuses = await Promise.all(ids.map((id) => this.agent(id).status()));
      return statuses.every(
        ({ holdsLease, watchdogPid, members }) =>
          holdsLease && watchdogPid && `${members.toSorted()}` === `${ids.toSorted()}`,
      );
    });
  }

  signal(id, signal) {
    this.children.get(id).kill(signal);
  }

  async stop(id, signal = "SIGKILL") {
    const child = this.children.get(id);
    if (child.exitCode !== null || child.signalCode !== null) return;
    child.kill(signal);
    await once(child, "exit");
  }

  /** Collects an agent's events, as "failure a/web", with the time at which each came. */
  async record(id, filter = {}) {
    const subscription = await this.agent(id).subscribe(filter);
    const events = [];
    const times = new Map();
    void (async () => {
      for await (const { type, entity } of subscription) {
        events.push(`${type} ${entity}`);
        times.set(`${type} ${entity}`, monotonicMs());
      }
    })().catch(() => events.push("broken"));
    const seen = (event) => until(`${id} reports ${event}`, () => times.get(event));
    return { events, times, seen, close: () => subscription.close() };
  }

  async launch(id, registration) {
    const entity = await this.agent(id).register(registration);
    const process = identify(entity.pid, true);
    this.#started.push(process);
    return process;
  }

  async launchActor(id, name, { byPid = false, ...registration }) {
    const file = join(this.folder, `${id}-${name}.acts`);
    const args = ["-e", ACTOR, file];
    const subject = byPid
      ? { pid: spawn(process.execPath, args, { detached: true, stdio: "ignore" }).pid }
      : { command: [process.execPath, ...args] };
    const actor = await this.launch(id, { name, ...subject, ...registration });
    const lastActAt = () => Number(readFileSync(file, "latin1")) / 1e6;
    await until(`${name} acts`, lastActAt);
    return { ...actor, lastActAt };
  }

  /** Replaces the firewall with one that drops what matches, such as "udp dport 7201". */
  drop(...matches) {
    const [program, ...args] = this.#network.enter;
    const rules = matches.map((match) => `${match} drop`).join("\n");
    const input = `flush ruleset\ntable inet faults { chain input { type filter hook input priority 0\n${rules}\n}\n}`;
    execFileSync(program, [...args, "nft", "-f", "-"], { input });
  }

  warnings() {
    return [...this.logs.values()]
      .flatMap((log) => log.split("\n").filter((line) => !line.includes('"level":30')))
      .join("\n");
  }

  storedGroup(id) {
    return JSON.parse(readFileSync(join(this.config.dataDir, `agent-${id}`, "suspects.json"), "utf8"));
  }

  portOf(id) {
    return this.config.agents.find((agent) => agent.id === id).address.split(":")[1];
  }

  isolate(id) {
    this.drop(`udp sport ${this.portOf(id)}`, `udp dport ${this.portOf(id)}`);
  }

  /** For a script: a stopped agent or a detached process would outlive an interruption. */
  closeOnSignal() {
    for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => this.close().then(() => process.exit(1)));
  }

  async close() {
    for (const client of this.#clients.values()) await client.close();
    for (const id of this.children.keys()) await this.stop(id);
    for (const started of this.#started) fenceProcess(started);
    this.#network?.holder.kill();
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 3 });
  }
}
