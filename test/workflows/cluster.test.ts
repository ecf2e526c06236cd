import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Metadata, status } from "@grpc/grpc-js";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { fetchReply, submit } from "../../src/client/index.js";
import { http, launchBrowser, tokenOf, urlOf, watchedCluster } from "../console/support.js";
import { expectEqualStates, fails, logged, succeeds, wipe } from "../replica/support.js";
import { type Cluster, call, STEADY, serviceClient } from "../support/cluster.js";
import { until } from "../support/wait.js";

const Client = serviceClient(join(import.meta.dirname, "flows.proto"), "test.Flows");
let cluster: Cluster;
let client: unknown;

const parse = ({ json }) => (json === "" ? undefined : JSON.parse(json));
const run = (method, script, options = {}) =>
  call(options.via ?? client, method, { script: String(script) }, options).then(parse);
const notesLike = async (prefix) =>
  (await run("Call", ({ notes }) => notes())).filter((text) => text.startsWith(prefix));
const listed = () => cluster.admin.ask("ListWorkflows", { stuckOnly: false });
const waitsFor = (name) =>
  until(`one waits for ${name}`, async () => (await listed()).workflows.find(({ detail }) => detail.includes(name)));
const signal = (name) => run("Call", `({ context }) => context.sendSignal("${name}", 7)`);
const waiting = (name) => `async ({ flow, note }) => {
  await flow.transaction(() => note("${name} before"));
  const value = await flow.waitForSignal("${name}", 600000);
  return flow.transaction(() => note("${name} after") ?? value);
}`;

async function restartAll(env) {
  await Promise.all(cluster.ids.map((id) => cluster.kill(id)));
  for (const id of cluster.ids) cluster.start(id, { env });
  await cluster.ready();
}

function watch(script, via = client) {
  const stream = via.Watch({ script: String(script) }, new Metadata());
  const watcher = { values: [], error: undefined, stream };
  stream
    .on("data", (reply) => watcher.values.push(parse(reply)))
    .on("error", (error) => Object.assign(watcher, { error }));
  onTestFinished(() => stream.cancel());
  return watcher;
}

beforeAll(async () => {
  cluster = await watchedCluster({ ...STEADY, service: join(import.meta.dirname, "flows.mjs") });
  client = cluster.client({ Client });
});
afterAll(() => cluster.stop());

test("the coordinator dies inside an effect: it runs again with its key, and the caller gets its one reply", async () => {
  const [log, gate] = ["attempts", "gate"].map((name) => join(cluster.folder, name));
  const reply = run(
    "Flow",
    `async ({ flow, note }) => {
    await flow.transaction(() => note("order placed"));
    const paid = await flow.effect("outside", ${JSON.stringify({ log, gate, result: "paid" })});
    await flow.repeat(0, (n) => (n < 300 ? (note("line " + n) ?? n + 1) : undefined));
    return flow.transaction(() => note("order " + paid) ?? paid);
  }`,
    { timeoutMs: 90_000 },
  );
  await until("the effect runs", () => readFileSync(log, "utf8"));
  const coordinator = await cluster.coordinator();
  await cluster.kill(coordinator);
  writeFileSync(gate, "");
  expect(await reply).toBe("paid");
  const keys = readFileSync(log, "utf8").trim().split("\n");
  expect([keys.length > 1, ...new Set(keys)]).toEqual([true, expect.stringMatching(/^[\da-f-]{36}$/)]);
  expect(await notesLike("order")).toEqual(["order placed", "order paid"]);
  expect(await notesLike("line")).toEqual(Array.from({ length: 300 }, (_, n) => `line ${n}`));
  cluster.start(coordinator);
  await cluster.ready();
});

test("an effect that uses up its attempts throws in the workflow", async () => {
  const script = ({ flow }) => flow.effect("outside", { fails: "503" }).catch(({ code, message }) => [code, message]);
  expect(await run("Flow", script)).toEqual([status.ABORTED, 'effect "outside" failed: 503']);
  expect(await succeeds(cluster, "effects", "list")).toContain("0 unfinished");
});

test("a caller that runs out of time is told so, and its retry or a ticket gets the reply from any replica", async () => {
  const options = { clientId: "till", requestId: "order-1" };
  const [a, b, c] = cluster.ids.map((id) => cluster.plainClient(id, Client));
  const ticket = await submit(client, "Flow", { script: waiting("ticket") });
  const early = await until("it is told", () =>
    run("Flow", waiting("late"), { ...options, via: a, timeoutMs: 1500 }).catch(
      (error) => /running/.test(error.details) && error,
    ),
  );
  expect(early.code).toBe(status.DEADLINE_EXCEEDED);
  expect(early.metadata.get("eropsar-outcome")).toEqual(["unknown"]);
  const retry = run("Flow", waiting("late"), { ...options, via: b });
  const fetched = fetchReply(c, "Flow", ticket);
  await Promise.all([signal("late"), signal("ticket")]);
  expect([await retry, await run("Flow", waiting("late"), { ...options, via: c })]).toEqual([7, 7]);
  expect([parse(await fetched), parse(await fetchReply(a, "Flow", ticket))]).toEqual([7, 7]);
  expect(await notesLike("late")).toEqual(["late before", "late after"]);
  await expect(run("Flow", "() => 1", { ...options, via: a })).rejects.toThrow("already used for a different call");
});

test("a step that ends its process holds up only its own workflow, which operators see and cancel", async () => {
  const script = async ({ flow }) => {
    await flow.effect("outside", { result: 1 });
    await flow.transaction(() => process.exit(1));
  };
  const reply = run("Flow", script, { timeoutMs: 110_000 }).catch((error) => error);
  const { id, detail, dueAt, startedAt } = await until(
    "it is stuck",
    async () => (await listed()).workflows.find(({ state }) => state === "stuck"),
    100_000,
  );
  expect(detail).toContain("the handler ended its own thread or process");
  expect(dueAt - startedAt).toBeGreaterThan(60_000);
  await until("it is cancelled", async () =>
    (await cluster.run("workflows", "cancel", "--stuck")).stdout.startsWith("1 "),
  );
  expect(await reply).toMatchObject({ code: status.CANCELLED });
  await fails(cluster, ["workflows", "retry", String(id)], /no open workflow has the id/);
  await cluster.ready();
});

test("the console and the metrics show a waiting workflow, and an admin cancels it there", async () => {
  const reply = run("Flow", waiting("<b>shown</b>")).catch((error) => error);
  const { id } = await waitsFor("shown");
  await until("a counts it", async () =>
    /eropsar_workflows\{state="waiting".*\} 1/.test((await http(urlOf(cluster, "a", "/metrics"))).text),
  );
  const body = JSON.stringify({ id, cancel: true });
  const anonymous = await http(urlOf(cluster, "a", "/api/workflows"), {
    method: "POST",
    body,
    headers: { "content-type": "application/json" },
  });
  expect(anonymous.status).toBe(401);

  const browser = await launchBrowser();
  onTestFinished(() => browser.close());
  const page = await browser.newPage();
  await page.addInitScript((token) => sessionStorage.setItem("eropsar-admin-token", token), tokenOf(cluster, "a"));
  page.on("dialog", (dialog) => dialog.accept());
  await page.goto(urlOf(cluster, "a"));
  await page.getByText('signal "<b>shown</b>"').waitFor();
  if (process.env.SCREENSHOT) await page.locator("#workflows").screenshot({ path: process.env.SCREENSHOT });
  await page.getByLabel(`Cancel workflow ${id}`).click();
  expect(await reply).toMatchObject({ code: status.CANCELLED, details: "the workflow was cancelled" });
});

test("a watch sends each change that stands, and goes on at another replica when its own is killed or frozen", async () => {
  const watcher = watch(({ notes }) => notes().filter((text) => text.startsWith("seen")).length);
  const seen = (count) => until(`it shows ${count}`, () => watcher.error ?? watcher.values.at(-1) === count);
  const add = () => run("Call", ({ note }) => note("seen"));
  await seen(0);
  await run("Call", ({ note }) => note("other"));
  await expect(run("Call", ({ note, missing }) => note("seen") ?? missing())).rejects.toThrow();
  await add();
  await seen(1);
  const hostOf = () => cluster.ids.find((id) => watcher.stream.getPeer().endsWith(cluster.replica(id).address));

  const killed = hostOf();
  await cluster.kill(killed);
  await add();
  await seen(2);
  cluster.start(killed);
  await cluster.ready();
  const frozen = hostOf();
  cluster.signal(frozen, "SIGSTOP");
  await add()
    .then(() => seen(3))
    .finally(() => cluster.signal(frozen, "SIGCONT"));
  expect([watcher.error, watcher.values]).toEqual([undefined, [0, 1, 2, 3]]);
  await cluster.ready();
});

test("a watch ends with its query's error, may not write, and skips results for a slow reader", async () => {
  const writing = watch(({ note }) => note("x"));
  expect((await until("it fails", () => writing.error)).details).toContain("must not write");

  const script = ({ notes }) => [notes().filter((text) => text === "slow").length, "x".repeat(200_000)];
  const slow = watch(script, cluster.plainClient("a", Client));
  const quick = watch(
    ({ notes }) => notes().filter((text) => text === "slow").length,
    cluster.plainClient("a", Client),
  );
  await until("it has begun", () => slow.values.length > 0);
  slow.stream.pause();
  // grpc-js buffers 16 messages at each end.
  for (let count = 1; count <= 60; count++) {
    await run("Call", ({ note }) => note("slow"));
    await cluster.admin.call(cluster.replica("a"), "CatchUp", {});
    await until("the quick reader has it", () => quick.values.at(-1) === count);
  }
  slow.stream.resume();
  await until("the slow one has the last", () => slow.values.at(-1)[0] === 60);
  expect(slow.values.length).toBeLessThan(50);
});

test("a replicated stream that never ends is named, with the fix", async () => {
  const stream = cluster.plainClient("a", Client).Stream({}, { deadline: Date.now() + 60_000 });
  stream.on("error", () => {});
  await logged(cluster, "a", /test.Flows\/Stream holds up every write.*watches/);
  expect((await cluster.status("a")).problems).toEqual([expect.stringContaining("watches")]);
  stream.cancel();
  await until("it is over", async () => (await cluster.status("a")).problems.length === 0);
});

test("changed code pauses its workflow; a schedule fires once in the group, across restarts", async () => {
  const FLOWS_CODE = waiting("changing");
  const scheduledAt = Date.now();
  await restartAll({ FLOWS_CODE, FLOWS_CRON: "* * * * * *" });
  const reply = run("Changing", "", { timeoutMs: 110_000 });
  await waitsFor("changing");
  await until("it has fired twice", async () => (await notesLike("tick")).length >= 2);

  await restartAll({ FLOWS_CODE: "({ flow }) => flow.sleep(1)", FLOWS_CRON: "* * * * * *" });
  const before = (await notesLike("tick")).length;
  await signal("changing");
  await waitsFor("step 1 was a transaction, and is now a sleep");
  expect(await succeeds(cluster, "workflows", "list", "--stuck")).toMatch(/test.Flows\/Changing +stuck.*\n.* 1 stuck/);
  await until("it fires again", async () => (await notesLike("tick")).length >= before + 2);

  await restartAll({ FLOWS_CODE });
  await succeeds(cluster, "workflows", "retry", "--stuck");
  expect(await reply).toBe(7);
  expect((await notesLike("tick")).length).toBeLessThanOrEqual((Date.now() - scheduledAt) / 1000);
});

test("a restored backup carries on the open workflows, and so do the replicas that join it by snapshot", async () => {
  const options = { clientId: "till", requestId: "order-2" };
  const file = join(cluster.folder, "flows.backup");
  run("Flow", waiting("backup"), { ...options, via: cluster.plainClient("a", Client) }).catch(() => {});
  await waitsFor("backup");
  await succeeds(cluster, "backup", file);
  await Promise.all(cluster.ids.map((id) => cluster.kill(id)));
  for (const id of cluster.ids) wipe(cluster, id);
  await succeeds(cluster, "restore", file, "--id", "a");
  cluster.start("a");
  for (const id of ["b", "c"]) cluster.start(id, { args: ["--join"] });
  await until("all vote", async () => (await cluster.status("a")).members.filter(({ voter }) => voter).length === 3);
  await cluster.ready();
  await expectEqualStates(cluster);
  await cluster.kill("a");
  client = cluster.client({ Client, via: "b" });
  await signal("backup");
  expect(await run("Flow", waiting("backup"), options)).toBe(7);
  expect(await notesLike("backup")).toEqual(["backup before", "backup after"]);
});

test("tables that take the names of SQLite's table-valued functions hide nothing that a replica needs", async () => {
  const pragmas = ["table_list", "table_info", "table_xinfo", "foreign_key_list", "foreign_key_check", "function_list"];
  const tables = ["json_each", ...pragmas.map((name) => `pragma_${name}`)];
  const sql = `${tables.map((name) => `CREATE TABLE ${name} (x);`).join("")}
    CREATE TABLE dropped (id INTEGER PRIMARY KEY); DROP TABLE dropped`;
  await run("Call", `({ db }) => void db.exec(${JSON.stringify(sql)})`);
  await restartAll();
  expect(await run("Flow", ({ flow }) => flow.sleep(1).then(() => flow.effect("outside", { result: 7 })))).toBe(7);
  await expectEqualStates(cluster);
});
