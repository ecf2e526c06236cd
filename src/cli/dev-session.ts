import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf, UserError } from "../base/errors.js";
import { parseAddress } from "../config/address.js";
import { type Config, listenAddressOf, loadConfig } from "../config/config.js";
import { sourceStamp, stripTypes, typeScriptProjectOf } from "../service/project-build.js";
import { LocalCluster, servableConfig } from "../testing/local-cluster.js";
import { canListen } from "../testing/temporary-config.js";
import { aborted, type Flags, formatTable, interruption, printable } from "./command.js";

export interface DevOptions extends Flags {
  readonly build: boolean;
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
  if (project) stripTypes(project);

  const signal = interruption();
  let up = false;
  const cluster = LocalCluster.start(options.config, {
    onOutput: (id, line) => console.log(`[${id}] ${readable(line)}`),
    onCrash: (id) => up && console.error(`Replica ${id} has ended; the next change restarts it`),
  });
  const ready = async (): Promise<void> => {
    await Promise.race([cluster.ready(), aborted(signal)]);
    up = true;
    if (!signal.aborted)
      console.log(`\n${addressesOf(config)}\n\nReady. Try eropsar load or eropsar status; Ctrl-C stops.`);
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
        if (project) stripTypes(project);
        console.log("The source changed; restarting");
        // All stop before any starts, so that old and new handlers never run in one group.
        await Promise.all(cluster.ids.map((id) => cluster.kill(id, "SIGTERM")));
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

function addressesOf({ replicas, tls }: Config): string {
  const rows = replicas.map(({ id, address, httpAddress }) => [
    id,
    address,
    httpAddress ? `http${tls ? "s" : ""}://${httpAddress}/` : "-",
  ]);
  return formatTable([["replica", "gRPC", "console"], ...rows]);
}

/** A log record as a line of text. What a handler prints itself passes through. */
function readable(line: string): string {
  try {
    const { level, msg, time, pid: _pid, hostname: _host, replica: _replica, ...fields } = JSON.parse(line);
    if (level === undefined || time === undefined) return line;
    const details = Object.entries(fields).map(([key, value]) => ` ${key}=${JSON.stringify(value)}`);
    return printable(`${LEVELS[level] ?? level} ${msg ?? ""}${details.join("")}`);
  } catch {
    return line;
  }
}
