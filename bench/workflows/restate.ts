import { execFileSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { copyFileSync, existsSync, writeFileSync } from "node:fs";
import { type ClientHttp2Session, connect } from "node:http2";
import { join } from "node:path";
import { packagePath } from "../../src/base/package-path.js";
import { freeAddress } from "../../test/support/ports.js";
import { until } from "../../test/support/wait.js";
import { cacheFolder, outsideEnv } from "../../test/system/package/outside.js";
import { enterPrivateNetwork } from "../../test/transport/private-network.js";
import { System } from "../compare/systems/system.js";
import type { Checkouts, Purchase } from "./store-group.js";

export const RESTATE_VERSION = "1.8.1";
const SDK_VERSION = "1.17.2";
const START_MS = 60_000;

const HOME = cacheFolder(`restate-${RESTATE_VERSION}-${SDK_VERSION}`);
const SERVER = join(HOME, `node_modules/@restatedev/restate-server-linux-${process.arch}/bin/restate-server`);

/**
 * Installs it outside the project, since the server is 250 MB, and with no install scripts, one of which reports the
 * download. Even with its telemetry off the server calls GitHub, so the script starts again with only a loopback.
 */
export async function prepareRestate(): Promise<void> {
  if (Number.parseInt(process.versions.node, 10) < 22) throw new Error("Restate's SDK needs Node 22 or later");
  if (!existsSync(SERVER)) {
    const dependencies = { "@restatedev/restate-server": RESTATE_VERSION, "@restatedev/restate-sdk": SDK_VERSION };
    writeFileSync(join(HOME, "package.json"), JSON.stringify({ dependencies }));
    execFileSync("npm", ["install", "--ignore-scripts", "--no-audit", "--no-fund"], { cwd: HOME, env: outsideEnv() });
  }
  for (const file of ["restate-store.mjs", "provider.mjs"]) {
    copyFileSync(packagePath(`bench/workflows/${file}`), join(HOME, file));
  }
  await enterPrivateNetwork();
  execFileSync("ip", ["link", "set", "lo", "up"]);
}

function post(session: ClientHttp2Session, path: string, body?: object): Promise<Record<string, unknown>> {
  return new Promise((resolve, reject) => {
    const stream = session.request({
      ":method": "POST",
      ":path": path,
      ...(body && { "content-type": "application/json" }),
    });
    let [status, text] = [0, ""];
    stream.on("response", (headers) => (status = headers[":status"] ?? 0));
    stream.setEncoding("utf8").on("data", (chunk) => (text += chunk));
    stream.on("end", () => (status === 200 ? resolve(JSON.parse(text)) : reject(new Error(`${status}: ${text}`))));
    stream.on("error", reject).end(body && JSON.stringify(body));
  });
}

/** Three nodes that keep each record on two, as Restate's guide to clusters has it, and one process of the service. */
export class Restate extends System implements Checkouts {
  readonly name = "Restate";
  readonly #sessions: ClientHttp2Session[] = [];
  #turn = 0;
  #lastKey = "";

  constructor(private readonly partitions: number) {
    super(undefined);
  }

  async start(): Promise<void> {
    const nodes = [];
    for (const name of "abc") {
      nodes.push({ name, peer: await freeAddress(), ingress: await freeAddress(), admin: await freeAddress() });
    }
    for (const { name, peer, ingress, admin } of nodes) {
      const file = join(this.folder, `${name}.toml`);
      const settings = `node-name = "${name}"
        base-dir = ${JSON.stringify(this.folder)}
        auto-provision = ${name === "a"}
        default-replication = 2
        default-num-partitions = ${this.partitions}
        disable-telemetry = true
        log-filter = "warn"
        listen-mode = "tcp"
        bind-address = "${peer}"
        advertised-address = "http://${peer}"
        metadata-client.addresses = ${JSON.stringify(nodes.map((node) => `http://${node.peer}`))}
        ingress = { bind-address = "${ingress}", advertised-address = "http://${ingress}" }
        admin = { bind-address = "${admin}", advertised-address = "http://${admin}" }`;
      writeFileSync(file, settings);
      this.spawn(ingress, SERVER, ["--no-logo", "--config-file", file]);
    }
    const service = await freeAddress();
    this.spawn(service, "env", ["RESTATE_LOGGING=WARN", process.execPath, join(HOME, "restate-store.mjs"), service]);
    const [headers, body] = [{ "content-type": "application/json" }, JSON.stringify({ uri: `http://${service}` })];
    const register = () =>
      fetch(`http://${nodes[0].admin}/deployments`, {
        method: "POST",
        headers,
        body,
        signal: AbortSignal.timeout(5000),
      });
    await until("Restate knows the service", async () => (await register()).ok, START_MS);
    for (const { ingress } of nodes) {
      const knows = async () =>
        (await fetch(`http://${ingress}/Checkout/none/order`, { signal: AbortSignal.timeout(5000) })).ok;
      await until("each node of Restate answers", knows, START_MS);
      this.#sessions.push(connect(`http://${ingress}`).on("error", () => {}));
    }
    this.closables.push(...this.#sessions);
  }

  async checkout(purchase: Purchase): Promise<void> {
    const key = randomUUID();
    const { status } = await post(this.#sessions[this.#turn++ % 3], `/Checkout/${key}/run`, purchase);
    if (status !== "paid") throw new Error(`an order is ${status}`);
    this.#lastKey = key;
  }

  async audit(): Promise<void> {
    const { status } = await post(this.#sessions[0], `/Checkout/${this.#lastKey}/order`);
    if (status !== "paid") throw new Error(`the last order is stored as ${status}`);
  }
}
