import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { credentials } from "@grpc/grpc-js";
import { memoryMbOf, treeOf } from "../../../test/support/process-tree.js";

const CHANNEL = { "grpc.use_local_subchannel_pool": 1, "grpc.enable_channelz": 0, "grpc.enable_http_proxy": 0 };
const MICROS_PER_TICK = 10_000;
const KEPT_LINES = 1000;
const GRACE_MS = 10_000;

/** User and system time of the process or thread whose folder in /proc this is, or of its children that have ended. */
export function cpuMicrosOf(path, whose: "own" | "children" = "own") {
  const fields = readFileSync(`/proc/${path}/stat`, "utf8").split(") ").at(-1).split(" ");
  const at = whose === "own" ? 11 : 13;
  return (Number(fields[at]) + Number(fields[at + 1])) * MICROS_PER_TICK;
}

/** The processes of one system under test. A subclass adds `start()` and `leader()`. */
export class System {
  folder = mkdtempSync(join(tmpdir(), "eropsar-bench-"));
  /** Each has an `address`, its `child` process and its last `lines` of output. */
  members = [];
  closables = [];
  stopSignal = "SIGKILL";
  warmUpShare = 1;

  constructor(service) {
    this.service = service;
  }

  /** Starts the system, lends it to `work`, and leaves nothing behind. */
  async use(work) {
    const sweep = () => {
      for (const { child } of this.members) child.kill("SIGKILL");
      rmSync(this.folder, { recursive: true, force: true, maxRetries: 5 });
    };
    process.once("exit", sweep);
    try {
      await this.start();
      return await work(this);
    } catch (error) {
      for (const { address, lines } of this.members) console.error(`--- ${address}\n${lines.slice(-10).join("\n")}`);
      throw error;
    } finally {
      for (const closable of this.closables) closable.close();
      const impatience = setTimeout(sweep, GRACE_MS);
      for (const { child } of this.members) child.kill(this.stopSignal);
      await Promise.all(this.members.map(({ ended }) => ended));
      clearTimeout(impatience);
      process.off("exit", sweep);
      sweep();
    }
  }

  spawn(address, program, args) {
    const child = spawn(program, args, { stdio: ["ignore", "pipe", "pipe"] });
    const lines = [];
    for (const input of [child.stdout, child.stderr]) {
      createInterface({ input }).on("line", (line) => lines.push(line) > KEPT_LINES && lines.shift());
    }
    this.members.push({ address, child, lines, ended: once(child, "close") });
  }

  connect({ address }, options = {}, Client = this.service.Client) {
    const client = new Client(address, credentials.createInsecure(), { ...CHANNEL, ...options });
    this.closables.push(client);
    return client;
  }

  async client(_kind) {
    return this.connect(await this.leader());
  }

  cpuMicros() {
    return this.members.reduce(
      (sum, { child }) => sum + treeOf(child.pid).reduce((micros, pid) => micros + cpuMicrosOf(pid), 0),
      0,
    );
  }

  /** Of the largest member, with every process that it has started. */
  memoryMb() {
    return Math.max(...this.members.map(({ child }) => memoryMbOf(child.pid)));
  }
}
