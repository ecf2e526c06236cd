// A fourth replica joins three that hold a large state and are under load: npm run bench:join [-- MEGABYTES]
// It fails if a call fails or is lost, if the states differ, or if a replica's memory ever reaches the bound. Linux only.
import { readFileSync, statSync } from "node:fs";
import { cpus, loadavg } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import Database from "better-sqlite3";
import { verify } from "../../src/replica/admin/client.js";
import { Cluster, call, newReplica } from "../../test/support/cluster.js";
import { sleep, until } from "../../test/support/wait.js";

const MB = 1_000_000;
const MEMORY_BOUND_MB = 400;
const ROW_BYTES = 1000;
const CALLERS = 16;
const PATIENCE_MS = 600_000;

function makeState(file: string, megabytes: number): void {
  const db = new Database(file);
  db.exec("PRAGMA journal_mode = OFF; CREATE TABLE item (id INTEGER PRIMARY KEY, data BLOB NOT NULL)");
  db.exec(`WITH RECURSIVE n(id) AS (VALUES (1) UNION ALL SELECT id + 1 FROM n LIMIT ${(megabytes * MB) / ROW_BYTES})
           INSERT INTO item SELECT id, randomblob(${ROW_BYTES}) FROM n`);
  db.close();
}

function startLoad(cluster: Cluster) {
  const client = cluster.client();
  const load = { answered: 0, failures: [] as string[], slowestMs: 0, stopping: false };
  const callers = Array.from({ length: CALLERS }, async () => {
    while (!load.stopping) {
      const startedAt = performance.now();
      await call(client, "Append").then(
        () => load.answered++,
        (error) => load.failures.push(error.message),
      );
      load.slowestMs = Math.max(load.slowestMs, performance.now() - startedAt);
    }
  });
  return {
    load,
    /** Runs a phase, and prints how the calls fared in it. */
    async during(name: string, phase: () => Promise<unknown>): Promise<void> {
      const [startedAt, before] = [performance.now(), load.answered];
      load.slowestMs = 0;
      await phase();
      const seconds = (performance.now() - startedAt) / 1000;
      const rate = Math.round((load.answered - before) / seconds);
      console.log(`${name}: ${seconds.toFixed(1)} s, ${rate} calls/s, slowest ${Math.round(load.slowestMs)} ms`);
    },
    /** Resolves to the number of lines in the ledger. */
    async stop(): Promise<number> {
      load.stopping = true;
      await Promise.all(callers);
      return (await call(client, "Append")).count - 1;
    },
  };
}

/** The largest resident size that the process has ever had, all its threads together. */
function peakMegabytes(cluster: Cluster, id: string): number {
  const status = readFileSync(`/proc/${cluster.processes.get(id).child.pid}/status`, "utf8");
  return Math.round((Number(/VmHWM:\s*(\d+) kB/.exec(status)?.[1]) * 1024) / MB);
}

async function measure(cluster: Cluster, megabytes: number): Promise<boolean> {
  const initialState = join(cluster.folder, "initial.db");
  makeState(initialState, megabytes);
  for (const id of cluster.ids) cluster.start(id, { env: { EROPSAR_INITIAL_STATE: initialState } });
  for (const id of cluster.ids)
    await until(`${id} is ready`, async () => (await cluster.status(id)).ready, PATIENCE_MS);
  console.log(`state: ${Math.round(statSync(cluster.dataOf("a", "state.db")).size / MB)} MB, ${CALLERS} callers`);

  const { load, during, stop } = startLoad(cluster);
  await during("before", () => sleep(5000));
  cluster.configure({ replicas: [...cluster.settings.replicas, await newReplica("d")] });
  await during("joining", async () => {
    await cluster.admin.call(cluster.replica("a"), "AddMember", cluster.replica("d"));
    cluster.start("d", { args: ["--join"] });
    const votes = async () => (await cluster.status("a")).members.some(({ id, voter }) => id === "d" && voter);
    await until("d votes", async () => !cluster.running("d") || (await votes()), PATIENCE_MS);
  });
  await during("after", () => sleep(5000));
  const lines = await stop();
  const { equal } = await verify(cluster.admin, PATIENCE_MS);

  const peaks = cluster.ids.map((id) => peakMegabytes(cluster, id));
  console.log(`calls: ${load.answered} answered, ${load.failures.length} failed, ${lines} in the ledger`);
  console.log(
    `states equal: ${equal}; snapshots installed: ${cluster.log("d").match(/installed a snapshot/g)?.length}`,
  );
  console.log(`peak memory: ${cluster.ids.map((id, index) => `${id} ${peaks[index]} MB`).join(", ")}`);
  console.log(`machine: ${cpus().length} x ${cpus()[0]?.model}, load average ${loadavg()[0]?.toFixed(1)}`);
  for (const failure of new Set(load.failures)) console.error(failure);
  const served = load.failures.length === 0 && load.answered > 0 && lines === load.answered;
  return served && equal && Math.max(...peaks) < MEMORY_BOUND_MB;
}

const megabytes = Number(process.argv[2] ?? 1000);
if (!Number.isInteger(megabytes) || megabytes < 1) throw new Error("give the state's size as whole megabytes");
const cluster = await Cluster.create({ service: fileURLToPath(new URL("service.mjs", import.meta.url)) });
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => cluster.stop().then(() => process.exit(1)));
const passed = await measure(cluster, megabytes).catch((error) => console.error(error));
if (!passed)
  for (const [id, lines] of cluster.output) console.error(`--- replica ${id}\n${lines.slice(-10).join("\n")}`);
await cluster.stop();
process.exit(passed ? 0 : 1);
