import { execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { Cluster } from "../support/cluster.js";

const INSIDE = "PRIVATE_NETWORK_ENTERED";
const PEER_PORT = 7101;
export const CLIENTS = "clients";

/**
 * Runs this script again in a network and a process table of its own, and exits with it. The host's network is never
 * touched, and no process outlives the script, however that ends. Inside, it returns at once.
 */
export async function enterPrivateNetwork() {
  if (process.env[INSIDE]) return;
  const asRoot = process.getuid?.() === 0 ? [] : ["--map-root-user"];
  const flags = [...asRoot, "--net", "--pid", "--fork", "--kill-child", "--mount-proc"];
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin`, [INSIDE]: "1" };
  const trial = "nsenter --version && ip link add trial type bridge && ip link add type veth && nft add table ip trial";
  const probe = spawnSync("unshare", [...flags, "sh", "-c", trial], { env, encoding: "utf8" });
  if (probe.status !== 0) {
    const needs = "Linux, the packages util-linux, iproute2 and nftables, and either root or user namespaces";
    console.error(`Partitions are made with network namespaces, which need ${needs}.\n${probe.error ?? probe.stderr}`);
    process.exit(1);
  }
  const script = [process.execPath, ...process.execArgv, ...process.argv.slice(1)];
  const child = spawn("unshare", [...flags, ...script], { env, stdio: "inherit" });
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.once(signal, () => child.kill("SIGKILL"));
  const [code] = await once(child, "close");
  process.exit(code ?? 1);
}

function run([program, ...args], ...lines) {
  execFileSync(program, args, { input: lines.map((line) => `${line}\n`).join("") });
}

/** One network namespace for each replica, joined by a bridge in the script's own, where the clients are. */
export class PrivateNetwork {
  hosts = new Map([[CLIENTS, "10.0.0.1"]]);
  #entrances = new Map();

  /** A cluster that is not started yet. Start its replicas with `network.start`. */
  static async withCluster({ size = 3, ...settings }) {
    if (!process.env[INSIDE]) throw new Error("call enterPrivateNetwork() first");
    const network = new PrivateNetwork();
    const bridge = ["link add hub up type bridge", `address add ${network.hosts.get(CLIENTS)}/24 dev hub`];
    run(["ip", "-batch", "-"], "link set lo up", ...bridge);
    const replicas = [];
    for (const id of "abcdefg".slice(0, size)) {
      const host = await network.#addHost(id);
      replicas.push({ id, address: `${host}:7001`, peerAddress: `${host}:${PEER_PORT}` });
    }
    network.cluster = await Cluster.create({ size: 0, replicas, ...settings });
    return network;
  }

  start(id) {
    this.cluster.start(id, { wrapper: this.#entrances.get(id) });
  }

  /** Silently drops what `from` sends on connections that it made to `to`. Those that `to` made still work. */
  cut(from, to) {
    const match = from === CLIENTS ? "" : `tcp dport ${PEER_PORT}`;
    this.#filter(to, `add rule ip faults input ip saddr ${this.hosts.get(from)} ${match} drop`);
  }

  /** Drops everything between this replica and each of the others. */
  separate(id, others) {
    for (const other of others) {
      this.#filter(id, `add rule ip faults input ip saddr ${this.hosts.get(other)} drop`);
      if (other !== CLIENTS) this.#filter(other, `add rule ip faults input ip saddr ${this.hosts.get(id)} drop`);
    }
  }

  heal() {
    for (const id of this.#entrances.keys()) this.#filter(id, "flush chain ip faults input");
  }

  #filter(id, ...commands) {
    run([...this.#entrances.get(id), "nft", commands.join("; ")]);
  }

  async #addHost(id) {
    const holder = spawn("unshare", ["--net", "sh", "-c", "echo; exec cat"]);
    await once(holder.stdout, "data");
    const host = `10.0.0.${this.hosts.size + 1}`;
    const entrance = ["nsenter", `--net=/proc/${holder.pid}/ns/net`];
    this.hosts.set(id, host);
    this.#entrances.set(id, entrance);
    run(["ip", "-batch", "-"], `link add to-${id} up master hub type veth peer name eth0 netns ${holder.pid}`);
    run([...entrance, "ip", "-batch", "-"], "link set lo up", "link set eth0 up", `address add ${host}/24 dev eth0`);
    this.#filter(id, "add table ip faults", "add chain ip faults input { type filter hook input priority 0; }");
    return host;
  }
}
