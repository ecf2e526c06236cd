import { dirname, join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Client, credentials, Metadata } from "@grpc/grpc-js";
import { messageOf, UserError } from "../base/errors.js";
import { parseAddress } from "../config/address.js";
import { type Config, listenAddressOf, loadConfig } from "../config/config.js";
import { CHECKS_VARIABLE } from "../execution/adapters/checking-machine.js";
import { neededFlags, scenarioFileOf } from "../load/default-scenario.js";
import { methodsByReflection } from "../load/methods.js";
import { buildProject, sourceStamp, typeScriptProjectOf } from "../service/project-build.js";
import { LocalCluster, servableConfig } from "../testing/local-cluster.js";
import { canListen } from "../testing/temporary-config.js";
import { aborted, type Flags, formatTable, interruption, printable } from "./command.js";
import { adviceOnState } from "./id-packages.js";
import { npmEnded } from "./launcher.js";

export interface DevOptions extends Flags {
  readonly build: boolean;
  readonly check: boolean;
}

const POLL_MS = 400;
const LEVELS: Readonly<Record<string, string>> = {
  10: "trace",
  20: "debug",
  30: "info",
  40: "warn",
  50: "error",
  60: "fatal",
};

export async function runDev(options: DevOptions): Promise<void> {
  const config = servableConfig(loadConfig(options.config), options.config);
  const project = options.build ? typeScriptProjectOf(config.service) : undefined;
  const generated = [config.dataDir, ...(project ? [join(project, "dist")] : [])];
  const stamp = (): string => sourceStamp(project ?? dirname(config.service), generated);
  await checkPorts(config);
  if (project) buildProject(project, config.service);

  const signal = AbortSignal.any([interruption(), npmEnded()]);
  let up = false;
  if (options.check) process.env[CHECKS_VARIABLE] = "1";
  /** Every replica finds the same. */
  const named = new Set<unknown>();
  const onOutput = (id: string, line: string): void => {
    const record = recordOf(line);
    const method = record?.unrepeatable;
    if (method === undefined) console.log(`[${id}] ${record ? readable(record) : line}`);
    if (method === undefined || named.has(method)) return;
    named.add(method);
    console.error([`error: ${record?.msg}`, ...adviceOnState(config.service)].map(printable).join("\n  "));
  };
  const cluster = LocalCluster.start(options.config, {
    onOutput,
    onCrash: (id) => up && console.error(`Replica ${id} has ended; the next change restarts it`),
  });
  const ready = async (): Promise<void> => {
    await Promise.race([cluster.ready(), aborted(signal)]);
    up = true;
    if (signal.aborted) return;
    const commands = (await suggestions(config, options.config)).map((command) => `\n  ${command}`).join("");
    console.log(`\n${addressesOf(config)}\n\nReady; Ctrl-C stops. In another terminal, try${commands}`);
  };
  try {
    let running = stamp();
    await ready();
    while (await sleep(POLL_MS, true, { signal }).catch(() => false)) {
      // A mistake in the new source, or a file that vanishes mid-save, is reported and waits for the next change.
      try {
        const current = stamp();
        if (current === running) continue;
        running = current;
        if (project) buildProject(project, config.service);
        console.log("The source changed; restarting");
        // All stop before any starts, so that old and new handlers never run in one group.
        await Promise.all(cluster.ids.map((id) => cluster.kill(id, "SIGTERM")));
        named.clear();
        await Promise.all(cluster.ids.map((id) => cluster.restart(id)));
        await ready();
      } catch (error) {
        console.error(`error: ${messageOf(error)}`);
      }
    }
    await Promise.all(cluster.ids.map((id) => cluster.kill(id, "SIGTERM")));
  } finally {
    await cluster.stop();
  }
}

/** Otherwise another cluster on these ports would be taken for ours. */
async function checkPorts(config: Config): Promise<void> {
  for (const { id, address, peerAddress, httpAddress } of config.replicas) {
    for (const advertised of [address, peerAddress, httpAddress]) {
      const socket = advertised && parseAddress(listenAddressOf(config, advertised));
      if (!socket || (await canListen(socket.host, socket.port))) continue;
      throw new UserError(`replica ${id} cannot listen on ${advertised}; stop what runs there, or change the address`);
    }
  }
}

/** Commands that work as they stand. */
async function suggestions({ replicas, tls }: Config, file: string): Promise<string[]> {
  const quoted = /^[\w./:\\-]+$/.test(file) ? file : `'${file.replaceAll("'", "'\\''")}'`;
  const config = resolve(file) === resolve("eropsar.yaml") ? "" : ` --config ${quoted}`;
  const status = `eropsar status${config}`;
  if (scenarioFileOf({ config: file }) !== undefined) return [status, `eropsar load${config}`];
  // What needs a caller's credentials is left to the guide.
  if (tls !== undefined || replicas[0] === undefined) return [status];
  const client = new Client(replicas[0].address, credentials.createInsecure());
  const methods = await methodsByReflection(client, new Metadata()).catch(() => undefined);
  client.close();
  return methods === undefined ? [status] : [status, `eropsar load${config} ${neededFlags(methods)}`.trim()];
}

function addressesOf({ replicas, tls }: Config): string {
  const rows = replicas.map(({ id, address, httpAddress }) => [
    id,
    address,
    httpAddress ? `http${tls ? "s" : ""}://${httpAddress}/` : "-",
  ]);
  return formatTable([["replica", "gRPC", "console"], ...rows]);
}

type LogRecord = Readonly<Record<string, unknown>>;

/** Undefined for what a handler prints itself. */
function recordOf(line: string): LogRecord | undefined {
  try {
    const record = JSON.parse(line);
    return record.level === undefined || record.time === undefined ? undefined : record;
  } catch {
    return undefined;
  }
}

function readable({
  level,
  msg,
  time: _time,
  pid: _pid,
  hostname: _host,
  replica: _replica,
  ...fields
}: LogRecord): string {
  const details = Object.entries(fields).map(([key, value]) => ` ${key}=${JSON.stringify(value)}`);
  return printable(
    `${LEVELS[Number(level)] ?? JSON.stringify(level)} ${typeof msg === "string" ? msg : ""}${details.join("")}`,
  );
}
