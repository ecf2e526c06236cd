import { cpSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { call, eropsar, newReplica, startCluster, testCluster } from "../support/cluster.js";
import { until } from "../support/wait.js";
import {
  configureAnother,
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

test("members are added, removed, replaced and moved under load, and no call fails", async () => {
  const cluster = await startCluster();
  const load = underLoad(cluster);
  await fails(cluster, ["member", "add", "d"], /add d and its addresses to the configuration/);

  await configureAnother(cluster, "d");
  await succeeds(cluster, "member", "add", "d");
  const { members } = JSON.parse(await succeeds(cluster, "member", "list", "--json"));
  expect(members.at(-1)).toEqual({ ...cluster.replica("d"), voter: false, reachable: false });
  cluster.start("d", { args: ["--join"] });
  await votersAre(cluster, "a", [..."abcd"]);

  const coordinator = await cluster.coordinator();
  await succeeds(cluster, "member", "remove", coordinator);
  await stopsWith(cluster, coordinator, /was removed from cluster test/);
  cluster.start(coordinator);
  await load.progress();

  const [dead, mover, stayer] = cluster.ids.filter((id) => id !== coordinator);
  await cluster.kill(dead);
  await until("the death is noticed", async () => (await cluster.status(mover)).suspected.includes(dead));
  await fails(cluster, ["member", "remove", stayer], new RegExp(`no majority in reach; bring back or remove ${dead}`));
  await stopsWith(cluster, coordinator, /is not a member/);

  await configureAnother(cluster, "e");
  const replacing = succeeds(cluster, "member", "replace", dead, "e");
  await until("e is added", async () => (await cluster.status(mover)).members.some(({ id }) => id === "e"));
  cluster.start("e", { args: ["--join"] });
  await replacing;
  await votersAre(cluster, stayer, [mover, stayer, "e"]);

  const staleAdmin = cluster.admin;
  expect(await cluster.kill(mover, "SIGTERM")).toBe(0);
  const moved = await newReplica(mover);
  cluster.configure({ replicas: [moved, cluster.replica(stayer), cluster.replica("e")] });
  cluster.start(mover);
  await until("the others know the new address", async () =>
    (await cluster.status(stayer)).members.some(({ address }) => address === moved.address),
  );
  expect((await staleAdmin.survey()).map(({ running }) => running)).toEqual([true, true, true]);
  await expectEqualStates(cluster);

  // The moved replica and the newest one are now the majority.
  await cluster.kill(stayer);
  await load.finish();
});

test("a replica with a wiped or rolled-back directory does not vote until it has caught up", async () => {
  const cluster = await startCluster();
  const client = cluster.client();
  const copy = join(cluster.folder, "old-copy");
  await call(client, "Append", { text: "before the copy" });
  cluster.signal("c", "SIGSTOP");
  cpSync(cluster.dataOf("c"), copy, { recursive: true });
  cluster.signal("c", "SIGCONT");
  const load = underLoad(cluster, client);
  await load.progress();
  await cluster.admin.call(cluster.replica("c"), "CatchUp", {});

  await cluster.kill("c");
  wipe(cluster, "c");
  cpSync(copy, cluster.dataOf("c"), { recursive: true });
  cluster.start("c");
  await logged(cluster, "c", /will not vote until it has caught up/);
  await cluster.ready();
  await load.finish();

  // Only a and c have this line. Were an empty c to vote, b and c would go on without it.
  await cluster.freeze("b");
  await call(cluster.plainClient("a"), "Append", { text: "precious" });
  await cluster.freeze("a");
  await cluster.kill("c");
  wipe(cluster, "c");
  cluster.start("c");
  await cluster.freeze("b", false);
  await until("c has all that b has", async () => (await cluster.status("c")).gep > 0);
  const usurper = call(cluster.plainClient("b"), "Append", { text: "usurper" }, { timeoutMs: 2000 });
  await expect(usurper).rejects.toMatchObject({ details: expect.stringContaining("no majority") });

  await cluster.freeze("a", false);
  await cluster.ready();
  expect(await linesOf(cluster.plainClient("c"))).toContain("precious");
  await expectEqualStates(cluster);
});

test("a directory serves one process of one cluster, and crossed addresses mix nothing", async () => {
  const shop = await startCluster({ size: 1, cluster: "shop" });
  await call(shop.plainClient("a"), "Append", { text: "of the shop" });
  const serve = async (settings) => {
    const file = join(shop.folder, "second.json");
    writeFileSync(file, JSON.stringify({ ...shop.settings, replicas: [await newReplica("a")], ...settings }));
    return eropsar(["serve", "--id", "a", "--config", file]);
  };
  expect(await serve({})).toMatchObject({ code: 1, stderr: expect.stringContaining("another process is using") });

  // The bank's replica a is, by mistake, at the address of the shop's.
  const bank = await testCluster({ cluster: "bank" });
  bank.configure({ replicas: [shop.replica("a"), ...bank.settings.replicas.slice(1)] });
  for (const id of "bc") bank.start(id);
  await bank.ready([..."bc"]);
  await call(bank.plainClient("b"), "Append", { text: "of the bank" });
  await logged(bank, "b", /is replica a of cluster shop, not replica a of cluster bank/);
  await logged(shop, "a", /refused a peer/);
  await expect(bank.status("a")).rejects.toThrow(/is replica a of cluster shop; check the addresses/);
  expect(await linesOf(shop.plainClient("a"))).toEqual(["of the shop"]);
  expect(await linesOf(bank.plainClient("c"))).toEqual(["of the bank"]);

  await fails(shop, ["member", "remove", "a"], /a is the last voter/);
  await shop.kill("a");
  const stranger = await serve({ cluster: "bank" });
  expect(stranger).toMatchObject({ code: 1, stderr: expect.stringContaining("belongs to replica a of cluster shop") });
});
