import { copyFileSync, existsSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { call, startCluster, testCluster } from "../support/cluster.js";
import { until } from "../support/wait.js";
import { expectEqualStates, linesOf, logged, ODD_LEDGER, smashPageWith, succeeds, votersAre, wipe } from "./support.js";

/** Waits until the replica's state holds every answered call. */
const catchUp = (cluster, id) => cluster.admin.call(cluster.replica(id), "CatchUp", {});

test("when all replicas are damaged, each keeps its copy and says so, and recover goes on with what is readable", async () => {
  const cluster = await startCluster({ size: 2 });
  const client = cluster.plainClient("a");
  const texts = Array.from({ length: 12 }, (_, number) => `line ${number}.`);
  for (const text of texts) await call(client, "Append", { text, padding: Buffer.alloc(3000) });
  for (const id of cluster.ids) await catchUp(cluster, id);
  await Promise.all(cluster.ids.map((id) => cluster.kill(id, "SIGTERM")));
  const state = (id) => cluster.dataOf(id, "state.db");
  for (const id of cluster.ids) smashPageWith(state(id), "line 5.");
  const damaged = readFileSync(state("a"));

  for (const id of cluster.ids) cluster.start(id);
  for (const id of cluster.ids) await logged(cluster, id, /may be the last copy, so it is kept in .*eropsar recover/);
  expect((await cluster.run("status")).stdout).toMatch(/^a: .*state.db cannot be used.*eropsar recover$/m);
  await Promise.all(cluster.ids.map((id) => cluster.kill(id)));
  expect(readFileSync(state("a")).equals(damaged)).toBe(true);

  const said = await succeeds(cluster, "recover", "--id", "a", "--force");
  expect(said).toContain("the table line is damaged; only 11 of its rows can be read");
  expect(readFileSync(`${state("a")}.damaged`).equals(damaged)).toBe(true);
  wipe(cluster, "b");
  cluster.start("a");
  cluster.start("b", { args: ["--join"] });
  await votersAre(cluster, "a", [..."ab"]);
  await call(cluster.client(), "Append", { text: "after" });
  expect(await linesOf(cluster.client())).toEqual([...texts.toSpliced(5, 1), "after"]);
});

test("a replica that a stable request kills, in its executor or as a whole, takes a snapshot from past it", async () => {
  const cluster = await testCluster({ service: ODD_LEDGER });
  for (const id of cluster.ids) cluster.start(id, { env: id === "c" ? { LEDGER_FLAW: "fatal" } : {} });
  await cluster.ready();
  const client = cluster.client();

  await cluster.freeze("c");
  await call(client, "Append", { text: "fatal 1" });
  await cluster.freeze("c", false);
  await logged(cluster, "c", /keeps dying on a stable request.*installed a snapshot/s);
  await cluster.ready();

  await cluster.kill("c", "SIGTERM");
  cluster.output.set("c", []);
  await call(client, "Append", { text: "fatal 2" });
  let starts = 0;
  await until("it has got past", () => {
    if (!cluster.running("c") && ++starts <= 5) {
      cluster.start("c", { env: { LEDGER_FLAW: "fatal process", EROPSAR_EXECUTION: "inline" } });
    }
    return starts > 5 || /died 2 times.*installed a snapshot/s.test(cluster.log("c"));
  });
  await cluster.ready();
  expect(await linesOf(cluster.plainClient("c"))).toEqual(["fatal 1", "fatal 2"]);
  await expectEqualStates(cluster);
  expect(existsSync(cluster.dataOf("c", "attempts"))).toBe(false);
});

test("recover leaves out a stable request that no replica gets past, and keeps those after it", async () => {
  const cluster = await startCluster({ size: 1, service: ODD_LEDGER });
  const [state, earlier] = [cluster.dataOf("a", "state.db"), cluster.dataOf("a", "earlier.db")];
  const client = cluster.plainClient("a");
  await call(client, "Append", { text: "before" });
  await catchUp(cluster, "a");
  await cluster.kill("a", "SIGTERM");
  copyFileSync(state, earlier);
  cluster.start("a");
  await cluster.ready();
  for (const text of ["fatal", "after"]) await call(cluster.plainClient("a"), "Append", { text });
  await cluster.kill("a", "SIGTERM");

  // As if the power had failed before the state was synced, and the machine now had less memory.
  copyFileSync(earlier, state);
  cluster.start("a", { env: { LEDGER_FLAW: "fatal" } });
  await logged(cluster, "a", /keeps dying.*no peer has given a snapshot.*eropsar recover/);
  await cluster.kill("a");
  const said = await succeeds(cluster, "recover", "--id", "a", "--force");
  expect(said).toMatch(/the call of \/test.Ledger\/Append at position \d+ kills the executor/);
  cluster.start("a", { env: { LEDGER_FLAW: "fatal" } });
  await cluster.ready();
  expect(await linesOf(cluster.plainClient("a"))).toEqual(["before", "after"]);
});
