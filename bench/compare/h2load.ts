import { execFile } from "node:child_process";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { call } from "../../test/support/cluster.js";
import { type Figures, latenciesOf } from "./driver.js";
import { KV } from "./systems/services.js";
import { cpuMicrosOf, type System } from "./systems/system.js";
import { keyOf, stamped } from "./workloads/keys.js";

/** h2load sends one body, so all its calls are for one key, which no other workload has. */
const KEY = keyOf(99_999_999);
const CALLS_IN_TURN = 10;

/** To etcd's Range, a put's value is the end of the range. This one lets in the one key. */
function body(): Buffer {
  const value = stamped(0);
  value.set([...KEY, 0]);
  const message = KV.Client.service.Put.requestSerialize({ key: KEY, value });
  const prefix = Buffer.alloc(5);
  prefix.writeUInt32BE(message.length, 1);
  return Buffer.concat([prefix, message]);
}

/** A closed loop of `callers` on one connection to the leader, for `seconds`. */
export async function measureNatively(
  system: System,
  callers: number,
  seconds: number,
  readShare = 0,
): Promise<Figures> {
  const leader = await system.leader();
  const client = system.connect(leader);
  const versionNow = async (): Promise<number> => Number((await call(client, "Range", { key: KEY })).kvs[0].version);
  await call(client, "Put", { key: KEY, value: stamped(0) });
  const [bodyFile, logFile] = ["body", "h2load.log"].map((name) => join(system.folder, name));
  writeFileSync(bodyFile, body());
  rmSync(logFile, { force: true });
  const methods = Array.from({ length: CALLS_IN_TURN }, (_, turn) =>
    turn < (1 - readShare) * CALLS_IN_TURN - 0.5 ? "Put" : "Range",
  );
  const args = [
    ...["-c", "1", "-m", `${callers}`, "-D", `${Math.round(seconds * 1000)}ms`, "-d", bodyFile],
    ...["-H", "content-type: application/grpc", "-H", "te: trailers", `--log-file=${logFile}`],
    ...methods.map((method) => `http://${leader.address}/etcdserverpb.KV/${method}`),
  ];
  const versionBefore = await versionNow();
  const before = { server: system.cpuMicros(), driver: cpuMicrosOf("self", "children") };
  const { stdout } = await promisify(execFile)("h2load", args, { timeout: seconds * 1000 + 30_000 });
  const server = system.cpuMicros() - before.server;
  const driver = cpuMicrosOf("self", "children") - before.driver;
  const micros = Array.from(readFileSync(logFile, "utf8").matchAll(/\t200\t(\d+)$/gm), ([, took]) => Number(took));
  const calls = micros.length;
  // h2load takes a gRPC error for a success, so the puts are counted in the store, and the reads by their bytes.
  const missingPuts = Math.floor(calls * (1 - readShare)) - callers - ((await versionNow()) - versionBefore);
  const valuesRead = Number(/\((\d+)\) data/.exec(stdout)?.[1]) / stamped(0).length;
  const missingReads = Math.floor(calls * readShare - callers - valuesRead);
  client.close();
  return {
    perSecond: calls / seconds,
    ...latenciesOf(micros),
    serverMicros: server / calls,
    driverMicros: driver / calls,
    driverThreadShare: driver / seconds / 1e6,
    machineShare: (server + driver) / seconds / 1e6 / availableParallelism(),
    memoryMb: system.memoryMb(),
    errors: calls === 0 ? 1 : Math.max(missingPuts, 0) + Math.max(missingReads, 0),
  };
}
