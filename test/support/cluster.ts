import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { credentials, loadPackageDefinition, Metadata } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { onTestFinished } from "vitest";
import { packagePath } from "../../src/base/package-path.js";
import { clientInterceptor } from "../../src/client/index.js";
import { loadConfig } from "../../src/config/config.js";
import { AdminClient, verify } from "../../src/replica/admin/client.js";
import { SHORT_LIVED } from "./node-flags.js";
import { freeAddress } from "./ports.js";
import { until } from "./wait.js";

const MAIN = packagePath("dist/cli/main.js");
export const LEDGER = fileURLToPath(new URL("ledger.mjs", import.meta.url));
export const Ledger = serviceClient(fileURLToPath(new URL("ledger.proto", import.meta.url)), "test.Ledger");

/** For tests that count on who coordinates or is a member. A busy machine can outlast the default timeout. */
export const STEADY = { detector: { timeoutMs: 1000 } };

/** The grpc-js client class of a service. */
export function serviceClient(proto, name) {
  const definition = loadSync(proto, { longs: String, enums: String, defaults: true, oneofs: true });
  return name.split(".").reduce((scope, part) => scope[part], loadPackageDefinition(definition));
}

/** Calls a unary method. Resolves to the reply with its `trailers`, and rejects with grpc-js's error. */
export function call(client, method, request = {}, { clientId, requestId, timeoutMs = 30_000, headers = {} } = {}) {
  const metadata = new Metadata();
  const fields = { "eropsar-client-id": clientId, "eropsar-request-id": requestId, ...headers };
  for (const [key, value] of Object.entries(fields)) if (value !== undefined) metadata.set(key, value);
  return new Promise((resolve, reject) => {
    let reply: unknown;
    const pending = client[method](request, metadata, { deadline: Date.now() + timeoutMs }, (error, value) => {
      if (error) reject(error);
      reply = value;
    });
    pending.on("status", (status) => reply && resolve({ ...reply, trailers: status.metadata.getMap() }));
  });
}

/** Runs the eropsar command. */
export function eropsar(args, { input = undefined, ...options } = {}) {
  return new Promise((resolve) => {
    const child = execFile(
      process.execPath,
      [...SHORT_LIVED, MAIN, ...args],
      { timeout: 120_000, ...options },
      (error, stdout, stderr) => {
        resolve({ code: error ? error.code : 0, stdout, stderr });
      },
    );
    if (input !== undefined) child.stdin.end(input);
  });
}

export async function newReplica(id) {
  return { id, address: await freeAddress(), peerAddress: await freeAddress() };
}

/** `eropsar serve` processes on free loopback ports, with their data in a folder of their own. */
export class Cluster {
  folder = mkdtempSync(join(tmpdir(), "eropsar-"));
  configFile = join(this.folder, "eropsar.json");
  processes = new Map();
  /** Every line that each replica has printed, over all its starts. */
  output = new Map();
  clients = [];
  /** A test of memory, or of stopping optimised code, empties this. */
  nodeFlags = SHORT_LIVED;

  /** Writes the configuration and starts nothing. `settings` are configuration keys; the service is the ledger's. */
  static async create({ size = 3, ...settings } = {}) {
    const cluster = new Cluster();
    const replicas = [];
    for (const id of [..."abcdefg"].slice(0, size)) replicas.push(await newReplica(id));
    cluster.configure({ cluster: "test", service: LEDGER, dataDir: "./data", replicas, ...settings });
    return cluster;
  }

  /** Changes the configuration file, for processes that start from now on. */
  configure(settings) {
    this.settings = { ...this.settings, ...settings };
    writeFileSync(this.configFile, JSON.stringify(this.settings, null, 2));
    this.config = loadConfig(this.configFile, {});
    this.admin = new AdminClient(this.config);
  }

  get ids() {
    return this.config.replicas.map(({ id }) => id);
  }

  replica(id) {
    return this.config.replicas.find((replica) => replica.id === id);
  }

  dataOf(id, ...names) {
    return join(this.config.dataDir, id, ...names);
  }

  start(id, { env = {}, args = [], configFile = this.configFile, wrapper = [], main = MAIN } = {}) {
    const [program, ...rest] = [
      ...wrapper,
      process.execPath,
      ...this.nodeFlags,
      main,
      "serve",
      "--config",
      configFile,
      "--id",
      id,
      ...args,
    ];
    const child = spawn(program, rest, { env: { ...process.env, ...env }, stdio: ["ignore", "pipe", "pipe"] });
    const lines = this.output.get(id) ?? [];
    this.output.set(id, lines);
    for (const input of [child.stdout, child.stderr]) createInterface({ input }).on("line", (line) => lines.push(line));
    const ended = once(child, "close").then(([code]) => code);
    this.processes.set(id, { child, ended });
  }

  running(id) {
    const child = this.processes.get(id)?.child;
    return child !== undefined && child.exitCode === null && child.signalCode === null;
  }

  signal(id, signal) {
    this.processes.get(id).child.kill(signal);
  }

  /** Resolves to the exit code. */
  ended(id) {
    return this.processes.get(id).ended;
  }

  kill(id, signal = "SIGKILL") {
    this.signal(id, signal);
    return this.ended(id);
  }

  log(id) {
    return (this.output.get(id) ?? []).join("\n");
  }

  status(id) {
    return this.admin.call(this.replica(id), "Status", {}, 2000);
  }

  async ready(ids = this.ids) {
    for (const id of ids) {
      await until(`${id} is ready or has ended`, async () => !this.running(id) || (await this.status(id)).ready);
      if (!this.running(id)) throw new Error(`replica ${id} ended:\n${this.log(id)}`);
    }
  }

  /** The replica that says it coordinates, among `ids`. */
  coordinator(ids = this.ids) {
    return until("there is a coordinator", async () => {
      const statuses = await Promise.all(ids.map((id) => this.status(id).catch(() => undefined)));
      return ids.find((id, index) => statuses[index]?.coordinator === id);
    });
  }

  setPriorities(priorities) {
    const set = Object.entries(priorities).map(([client, priority]) => ({ client, priority }));
    return this.admin.ready().then(async (replicas) => {
      await this.admin.call(replicas[0], "ChangePriorities", { set, unset: [], replace: false });
      await Promise.all(replicas.map((replica) => this.admin.call(replica, "CatchUp", {})));
    });
  }

  freeze(id, frozen = true) {
    return this.admin.call(this.replica(id), "SetFrozen", { frozen });
  }

  verify() {
    return verify(this.admin, 30_000);
  }

  /** Runs a command with this cluster's configuration. */
  run(...args) {
    return eropsar([...args, "--config", this.configFile]);
  }

  /** A stock gRPC client of one replica. */
  plainClient(id, Client = Ledger, options = {}) {
    const fast = { "grpc.use_local_subchannel_pool": 1, "grpc.max_reconnect_backoff_ms": 200 };
    const client = new Client(this.replica(id).address, credentials.createInsecure(), { ...fast, ...options });
    this.clients.push(client);
    return client;
  }

  /** A client with the interceptor, which starts from replica `via`. */
  client({ via = this.ids[0], Client = Ledger, ...options } = {}) {
    const interceptor = clientInterceptor(options);
    this.clients.push(interceptor);
    return this.plainClient(via, Client, { interceptors: [interceptor] });
  }

  async stop() {
    for (const client of this.clients) client.close();
    await Promise.all([...this.processes.keys()].map((id) => this.kill(id)));
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 3 });
  }
}

/** A cluster that is not started yet. It goes when the running test ends, and shows its logs if the test failed. */
export async function testCluster(settings = {}) {
  const cluster = await Cluster.create(settings);
  onTestFinished(async ({ task }) => {
    if (task.result?.state === "fail") {
      for (const [id, lines] of cluster.output) console.error(`--- replica ${id}\n${lines.slice(-25).join("\n")}`);
    }
    await cluster.stop();
  });
  return cluster;
}

/** A test cluster with every replica ready. */
export async function startCluster(settings = {}) {
  const cluster = await testCluster(settings);
  for (const id of cluster.ids) cluster.start(id);
  await cluster.ready();
  return cluster;
}
