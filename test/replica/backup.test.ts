import { existsSync, readdirSync, readFileSync, renameSync, statSync } from "node:fs";
import { join } from "node:path";
import Database from "better-sqlite3";
import { expect, test } from "vitest";
import { call, startCluster, testCluster } from "../support/cluster.js";
import { until } from "../support/wait.js";
import { startWriters } from "../support/writers.js";
import {
  expectEqualStates,
  fails,
  linesOf,
  logged,
  stopsWith,
  succeeds,
  underLoad,
  votersAre,
  wipe,
} from "./support.js";

test("a backup taken under load restores data, priorities and stored replies, whoever starts first", async () => {
  const cluster = await startCluster();
  const file = join(cluster.folder, "ledger.backup");
  const once = { clientId: "till", requestId: "order-1" };
  await cluster.setPriorities({ till: 2 });
  const load = underLoad(cluster);
  await load.progress();
  const first = await call(cluster.plainClient("a"), "Append", { text: "ordered once" }, once);
  const { position } = JSON.parse(await succeeds(cluster, "backup", file, "--json"));
  expect(position).toBeGreaterThanOrEqual(Number(first.trailers["eropsar-position"]));
  expect(statSync(file).mode & 0o777).toBe(0o600);
  expect(readdirSync(cluster.folder).sort()).toEqual(["data", "eropsar.json", "ledger.backup"]);
  await until("no copy is left", () =>
    cluster.ids.every((id) => readdirSync(cluster.dataOf(id, "transfer")).length === 0),
  );
  await load.finish();
  const db = new Database(file, { readonly: true });
  const saved = db.prepare("SELECT text FROM line ORDER BY number").pluck().all();
  db.close();

  await Promise.all([
    fails(cluster, ["backup", cluster.configFile], /exists and is not a backup/),
    fails(cluster, ["restore", file], /stop every replica first; still running: a, b, c/),
  ]);
  for (const id of cluster.ids) await cluster.kill(id);
  const sealed = readFileSync(file);
  await Promise.all([
    fails(cluster, ["backup", file], /no ready majority/),
    fails(cluster, ["restore", file], /there is data in/),
  ]);
  expect(readFileSync(file).equals(sealed)).toBe(true);

  for (const id of cluster.ids) wipe(cluster, id);
  await succeeds(cluster, "restore", file, "--id", "b");
  await fails(cluster, ["restore", file, "--id", "c"], /A backup is restored once/);
  for (const id of "ac") cluster.start(id);
  for (const id of "ac") await logged(cluster, id, /"listening".*"listening"/s);
  const early = call(cluster.plainClient("a"), "Append", { text: "too early" }, { timeoutMs: 1800 });
  await expect(early).rejects.toMatchObject({ details: expect.stringContaining("no majority") });

  cluster.start("b");
  await votersAre(cluster, "b", [..."abc"]);
  await expectEqualStates(cluster);
  await cluster.kill("b");
  const client = cluster.client();
  expect(await call(client, "Append", { text: "ordered once" }, once)).toMatchObject({ count: first.count });
  expect(await linesOf(client)).toEqual(saved);
  expect((await call(client, "Append", { text: "new" }, { clientId: "till" })).trailers["eropsar-priority"]).toBe("2");
});

test("recover keeps every acknowledged call of the survivor, and the old majority is kept out", async () => {
  const cluster = await startCluster();
  await fails(cluster, ["recover", "--id", "a", "--force"], /stop every replica first/);
  // With c cut off, the survivor b has voted for every decision.
  await cluster.freeze("c");
  const writers = startWriters(cluster.plainClient("a"), { count: 4, linesEach: 2000 });
  await until("there is load", () => writers.acknowledged.length > 200);
  await Promise.all([...cluster.ids.map((id) => cluster.kill(id)), writers.stop()]);

  // As if a and c were on other machines, which nothing that is written here reaches.
  const elsewhere = await testCluster({ replicas: cluster.settings.replicas });
  renameSync(cluster.config.dataDir, elsewhere.config.dataDir);
  cluster.configure({ dataDir: "." });
  renameSync(elsewhere.dataOf("b"), cluster.dataOf("b"));

  await fails(cluster, ["recover", "--id", "b"], /nothing was changed/);
  expect(existsSync(cluster.dataOf("b", "refounded"))).toBe(false);
  await succeeds(cluster, "recover", "--id", "b", "--force");
  for (const id of "ac") elsewhere.start(id);
  cluster.start("b");
  for (const id of "ac") await stopsWith(elsewhere, id, /was restored or recovered .* start this replica with --join/);
  await cluster.ready(["b"]);
  const lines = await linesOf(cluster.plainClient("b"));
  expect(new Set(lines).size).toBe(lines.length);
  expect(writers.acknowledged.filter((text) => !lines.includes(text))).toEqual([]);

  // They stay out even while nobody tells them again.
  await cluster.kill("b");
  elsewhere.start("a");
  await stopsWith(elsewhere, "a", /was restored or recovered/);

  cluster.start("b");
  for (const id of "ac") {
    wipe(elsewhere, id);
    elsewhere.start(id, { args: ["--join"] });
  }
  await votersAre(cluster, "b", [..."abc"]);
  await elsewhere.ready([..."ac"]);
  await cluster.kill("b");
  await call(elsewhere.client(), "Append", { text: "after" });
  expect(await linesOf(elsewhere.plainClient("c"))).toEqual([...lines, "after"]);
});
