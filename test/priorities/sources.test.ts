import { renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { status } from "@grpc/grpc-js";
import Database from "better-sqlite3";
import { pino } from "pino";
import { expect, test } from "vitest";
import { startReplica } from "../../src/start-replica.js";
import { call, newReplica, startCluster } from "../support/cluster.js";
import { scratchFolder } from "../support/scratch.js";
import { sharedCluster } from "../support/shared-cluster.js";
import { sleep, until } from "../support/wait.js";
import { block, enqueue, GATE, Gate, priorityOf } from "./gate.js";

const visits = { kind: "visits", buying: ["test.Gate/Buy"], highMs: 300, mediumMs: 600_000, high: 2, medium: 6 };
const cluster = await sharedCluster({
  service: GATE,
  priority: {
    query: "SELECT priority FROM member WHERE client = ?",
    policies: [
      visits,
      { kind: "methods", priorities: { "test.Gate/Enrol": 7 } },
      { kind: "clients" },
      { kind: "declared", trusted: ["web"] },
      { kind: "deadline" },
    ],
  },
});
const clients = cluster.ids.map((id) => cluster.plainClient(id, Gate));
const [a, b, c] = clients;
const everywhere = (options, method = "Pass") => Promise.all(clients.map((via) => priorityOf(via, options, method)));
const visitor = (id) => ({ headers: { "eropsar-visit-id": id } });

test("priority set is in force on every replica when it returns, and outranks the service's query", async () => {
  expect(await priorityOf(a, {}, "Enrol", { text: "ana", workMs: 8 })).toBe(7);
  await until("the query finds her", async () => `${await everywhere({ clientId: "ana" })}` === "8,8,8");
  expect((await cluster.run("priority", "set", "ana", "1")).code).toBe(0);
  expect(await everywhere({ clientId: "ana" })).toEqual([1, 1, 1]);
  await cluster.run("priority", "unset", "ana");
  expect(await everywhere({ clientId: "ana" })).toEqual([8, 8, 8]);
  expect((await cluster.run("priority", "get", "ana")).stdout).toBe("8\n");
});

test("an import is all or nothing, and an export imports again unchanged", async () => {
  const [good, bad, exported] = ["good", "bad", "exported"].map((name) => join(cluster.folder, `${name}.csv`));
  writeFileSync(good, 'client,priority\n007,3\n"O\'Neil, ""Jo""",2\n');
  writeFileSync(bad, "client,priority\nfirst,1\nsecond,10\n");
  const imports = await Promise.all([good, bad].map((file) => cluster.run("priority", "import", file)));
  expect(imports.map(({ code }) => code)).toEqual([0, 1]);
  const set = [1, 10].map((priority, index) => ({ client: `direct-${index}`, priority }));
  const unchecked = cluster.admin.call(cluster.replica("a"), "ChangePriorities", { set, unset: [], replace: true });
  await expect(unchecked).rejects.toThrow("from 1 to 9");

  writeFileSync(exported, (await cluster.run("priority", "export")).stdout);
  await cluster.setPriorities({ "007": 9, stray: 4 });
  await cluster.run("priority", "import", exported, "--replace");
  expect(JSON.parse((await cluster.run("priority", "list", "--json")).stdout).priorities).toEqual([
    { client: 'O\'Neil, "Jo"', priority: 2 },
    { client: "007", priority: 3 },
  ]);
});

test("a trusted client declares a priority, and the service's policy has the last word unless it throws", async () => {
  const declaring = (value) => ({ clientId: "web", headers: { "eropsar-priority": value } });
  expect(await priorityOf(a, declaring("9"))).toBe(9);
  expect(await priorityOf(a, { headers: { "eropsar-priority": "1" } })).toBe(5);
  await expect(priorityOf(a, declaring("0"))).rejects.toMatchObject({ code: status.INVALID_ARGUMENT });
  expect(await priorityOf(a, declaring("9"), "Pass", { priority: 3 })).toBe(3);
  expect(await priorityOf(a, declaring("9"), "Pass", { priority: 3, text: "boom" })).toBe(9);
  await until("it is logged", () => cluster.log("a").includes("the policy blew up"));
});

test("the earliest deadline goes first, whichever replicas the calls came through", async () => {
  const release = await block(cluster, a, 1);
  const calls = [25_000, 5000, 15_000].map((timeoutMs, index) =>
    call(clients[index], "Pass", { text: `due in ${timeoutMs}` }, { timeoutMs }),
  );
  await Promise.all(clients.map((via) => enqueue(via, { text: "behind them", priority: 9 })));
  release();
  await Promise.all(calls);
  const { texts } = await call(a, "Look");
  expect(texts.filter((text) => text.startsWith("due"))).toEqual(["due in 5000", "due in 15000", "due in 25000"]);
});

test("a visit has one priority on every replica, while the executor is busy and after a restart", async () => {
  const release = await block(cluster, a, 9);
  expect([await priorityOf(a, visitor("browser")), await priorityOf(b, visitor("buyer"))]).toEqual([2, 2]);
  await sleep(visits.highMs + 50);
  expect([await priorityOf(c, visitor("browser")), await priorityOf(c, visitor("buyer"))]).toEqual([6, 6]);
  expect(await priorityOf(b, visitor("buyer"), "Buy")).toBe(2);
  expect(await everywhere(visitor("buyer"), "Look")).toEqual([2, 2, 2]);
  release();

  await until("the visits are in the log", () => {
    const db = new Database(cluster.dataOf("c", "state.db"), { readonly: true });
    const saved = db.prepare("SELECT count(*) FROM _eropsar_visits WHERE id GLOB 'browser*' OR buyer").pluck().get();
    db.close();
    return saved === 2;
  });
  await cluster.kill("c");
  cluster.start("c");
  await cluster.ready();
  const again = cluster.plainClient("c", Gate);
  expect([await priorityOf(again, visitor("browser")), await priorityOf(again, visitor("buyer"))]).toEqual([6, 2]);
  expect((await cluster.verify()).equal).toBe(true);
});

test("changes to a priority file apply without a restart, and a broken one leaves the last good in force", async () => {
  const file = join(scratchFolder(), "priorities.db");
  const edit = (path, sql) => new Database(path).exec(sql).close();
  const table = "CREATE TABLE priorities (client TEXT, priority INTEGER);";
  edit(file, `${table} INSERT INTO priorities VALUES ('ana', 3)`);
  const single = await startCluster({ size: 1, service: GATE, priority: { file } });
  const client = single.plainClient("a", Gate);
  const ana = () => priorityOf(client, { clientId: "ana" });
  expect(await ana()).toBe(3);
  edit(file, "UPDATE priorities SET priority = 4");
  await until("the edit applies", async () => (await ana()) === 4);
  edit(file, "UPDATE priorities SET priority = 44");
  await until("it complains", () => single.log("a").includes("has priority 44"));
  expect(await ana()).toBe(4);
  edit(`${file}.new`, `${table} INSERT INTO priorities VALUES ('ana', 8)`);
  renameSync(`${file}.new`, file);
  await until("the new file applies", async () => (await ana()) === 8);
});

test.each([
  [{ query: "SELECT priority FROM members WHERE client = ?" }, "no such table: members"],
  [{ query: "SELECT priority FROM member" }, "Too many parameter values"],
  [{ query: "SELECT * FROM member WHERE client = ?" }, "it gives 2 columns"],
  [{ query: "DELETE FROM member WHERE client = ? RETURNING priority" }, "it is not a SELECT"],
  [{ query: "SELECT 10 + length(?)" }, "it gives 10"],
  [{ query: "SELECT 1", policies: [{ kind: "fifo" }] }, "no policy reads it"],
  [{ policies: [{ kind: "lifo" }] }, "one of clients, methods"],
  [{ policies: [{ kind: "methods", priorities: { "test.Gate/Pas": 1 } }] }, 'did you mean "test.Gate/Pass"'],
  [{ policies: [{ ...visits, buying: ["Buy"] }] }, 'did you mean "test.Gate/Buy"'],
])("a replica does not start with %j", async (priority, cause) => {
  const config = { cluster: "test", dataDir: scratchFolder(), replicas: [await newReplica("a")], priority };
  await expect(startReplica({ config, id: "a", service: GATE, logger: pino({ enabled: false }) })).rejects.toThrow(
    cause,
  );
});
