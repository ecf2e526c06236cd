import { randomInt } from "node:crypto";
import { mkdtempSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { UserError } from "../base/errors.js";
import { type ConfigInput, parseConfig } from "../config/config.js";

/** Any settings, with absolute paths. Those that tie a cluster to its machines are replaced. */
export type TemporarySettings = Partial<ConfigInput> & { readonly service: string };

/** Writes a configuration on free loopback ports into a new temporary folder, which also takes the data. */
export async function writeTemporaryConfig(settings: TemporarySettings, ids: readonly string[]): Promise<string> {
  const { tls: _tls, listenHost: _host, identity: _identity, adminTokenFile: _token, ...portable } = settings;
  const taken = new Set<number>();
  const free = async (): Promise<string> => `127.0.0.1:${await freePort(taken)}`;
  const replicas = [];
  for (const id of ids)
    replicas.push({ id, address: await free(), peerAddress: await free(), httpAddress: await free() });
  const written = { cluster: "local", ...portable, replicas, dataDir: "./data" };
  parseConfig(written);
  const file = join(mkdtempSync(join(tmpdir(), "eropsar-")), "eropsar.json");
  writeFileSync(file, JSON.stringify(written, null, 2));
  return file;
}

async function freePort(taken: Set<number>): Promise<number> {
  for (let tries = 0; tries < 1000; tries++) {
    // Below the ephemeral range, so that no outgoing connection takes the port of a replica that is restarting.
    const port = randomInt(10_000, 32_000);
    if (taken.has(port) || !(await canListen("127.0.0.1", port))) continue;
    taken.add(port);
    return port;
  }
  throw new UserError("found no free port on 127.0.0.1 between 10000 and 32000");
}

export function canListen(host: string, port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer();
    server.once("error", () => resolve(false));
    server.listen(port, host, () => server.close(() => resolve(true)));
  });
}
