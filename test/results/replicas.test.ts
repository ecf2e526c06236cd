import { copyFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { Metadata, status } from "@grpc/grpc-js";
import Database from "better-sqlite3";
import { afterAll, beforeAll, expect, test } from "vitest";
import { fetchReply, submit } from "../../src/client/tickets.js";
import { checksumOfMessages } from "../../src/execution/reply-table.js";
import { formatTicket } from "../../src/replica/edge/ticket.js";
import { expectEqualStates, linesOf, logged } from "../operations/support.js";
import { Cluster, call, Ledger } from "../support/cluster.js";
import { freeAddress } from "../support/ports.js";
import { sleep, until } from "../support/wait.js";

let cluster: Cluster;
const gateOf = (id) => join(cluster.folder, `gate-${id}`);
const start = (id) => cluster.start(id, { env: { LEDGER_GATE: gateOf(id) } });
const append = (id, text) => call(cluster.plainClient(id), "Append", { text });
const outcomeOf = (error) => error.metadata.get("eropsar-outcome")[0];
const named = (id) => Metadata.fromHttp2Headers({ "eropsar-client-id": "ann", "eropsar-request-id": id });
const page = (id, path) => fetch(`http://${cluster.replica(id).httpAddress}${path}`).then((answer) => answer.text());

beforeAll(async () => {
  cluster = await Cluster.create({ service: fileURLToPath(new URL("pooled-ledger.mjs", import.meta.url)) });
  const replicas = [];
  for (const replica of cluster.settings.replicas) replicas.push({ ...replica, httpAddress: await freeAddress() });
  cluster.configure({ replicas });
  for (const id of cluster.ids) start(id);
  await cluster.ready();
});
afterAll(() => cluster.stop());

test.each(["pid", "hidden pid"])(
  "a call on whose %s no two replicas agree fails by name, and leaves nothing",
  async (text) => {
    const before = await linesOf(cluster.plainClient("a"));
    const error = await append("b", text).catch((failure) => failure);
    expect(error).toMatchObject({ code: status.INTERNAL, details: expect.stringContaining("/test.Ledger/Append") });
    expect(outcomeOf(error)).toBe("not-run");
    await append("c", "after");
    for (const id of cluster.ids) expect(await linesOf(cluster.plainClient(id))).toEqual([...before, "after"]);
    for (const id of cluster.ids) expect(cluster.log(id)).not.toContain("diverged");
    expect(await page("a", "/metrics")).toMatch(/eropsar_removals_total\{reason="disputed".*\} [12]\n/);
  },
);

test("a ticket that is said not to have run never does, though its replica was cut off with the request", async () => {
  const coordinator = await cluster.coordinator();
  const cutOff = cluster.ids.find((id) => id !== coordinator);
  const metadata = named("late");
  const client = cluster.plainClient(cutOff);
  await call(client, "List");
  await cluster.freeze(cutOff);
  const request = { text: "late", padding: Buffer.alloc(1024 * 1024) };
  await expect(submit(client, "Append", request, { metadata, timeoutMs: 1000 })).rejects.toThrow();
  // A busy machine may lose the race to deliver it with the failure.
  const messages = checksumOfMessages([Ledger.service.Append.requestSerialize(request)]);
  const ticket = formatTicket({ floor: 0, messages, requestId: "late" });

  const error = await fetchReply(cluster.plainClient(coordinator), "Append", ticket, { metadata }).catch((e) => e);
  expect([error.code, outcomeOf(error)]).toEqual([status.NOT_FOUND, "not-run"]);
  await cluster.freeze(cutOff, false);
  await append(cutOff, "after");
  expect(await linesOf(client)).not.toContain("late");
  await cluster.ready();
});

test("a ticket waits for an executor that has died to run its request again", async () => {
  const client = cluster.plainClient("c");
  const metadata = named("replayed");
  // The request that follows it at once keeps it from being committed.
  await submit(client, "Append", { text: "blocker", workMs: 300 });
  const ticket = await submit(client, "Append", { text: "replayed" }, { metadata });
  await submit(client, "Append", { text: "fragile" });
  const reply = await fetchReply(client, "Append", ticket, { metadata });
  writeFileSync(gateOf("c"), "");
  const fetched = sleep(200).then(() => fetchReply(client, "Append", ticket, { metadata }));
  await Promise.race([fetched, sleep(2000)]).finally(() => rmSync(gateOf("c")));
  expect(await fetched).toEqual(reply);
  await cluster.ready();
});

test("a coordinator whose executor is stuck says so, and loses its role and the interceptor's reads", async () => {
  const stuck = await cluster.coordinator();
  const client = cluster.client({ via: stuck });
  writeFileSync(gateOf(stuck), "");
  await call(client, "Append", { text: "stuck" });
  expect(await linesOf(client)).toContain("stuck");
  await until("it says why", async () => /its executor is \d+ s behind/.test(await page(stuck, "/readyz")));
  await cluster.coordinator(cluster.ids.filter((id) => id !== stuck));
  const lag = /^eropsar_execution_lag_seconds\S* (.*)/m.exec(await page(stuck, "/metrics"))[1];
  expect(Number(lag)).toBeGreaterThan(2);
  rmSync(gateOf(stuck));
  await cluster.ready();
});

test("a replica that was paused is not ready before it has done the work that it missed", async () => {
  const coordinator = await cluster.coordinator();
  const paused = cluster.ids.find((id) => id !== coordinator);
  writeFileSync(gateOf(paused), "");
  cluster.signal(paused, "SIGSTOP");
  await append(coordinator, "missed");
  await sleep(1200);
  cluster.signal(paused, "SIGCONT");
  for (let looks = 0; looks < 10; looks++) expect((await cluster.status(paused)).ready).toBe(false);
  rmSync(gateOf(paused));
  await cluster.ready();
  expect(await linesOf(cluster.plainClient(paused))).toContain("missed");
});

test("with a pool of random bytes and a restarted replica, callers get only ids that the group has stored", async () => {
  const given = (await append("a", "id")).texts;
  // Past a commit, or the replica would fill the same pool again as it replays.
  await linesOf(cluster.plainClient("c"));
  await cluster.kill("c");
  start("c");
  await cluster.ready();
  given.push(...(await append("c", "id")).texts);
  expect((await linesOf(cluster.plainClient("a"))).slice(-2)).toEqual(given);
  await logged(cluster, "c", /diverged: its reply to \/test.Ledger\/Append.*installed a snapshot/s);
  await cluster.ready();
  await expectEqualStates(cluster);
});

test("when no replica can repeat a result that a power cut took, the group says so and goes on as one", async () => {
  // The pools of a and b agree on an id. Then every state goes back to before it, and every pool is lost.
  await cluster.kill("c", "SIGTERM");
  const before = join(cluster.folder, "before.db");
  const state = new Database(cluster.dataOf("a", "state.db"), { readonly: true });
  await state.backup(before).finally(() => state.close());
  const { count } = await append("a", "id");
  await Promise.all(["a", "b"].map((id) => cluster.kill(id)));
  for (const id of ["a", "b"]) {
    for (const suffix of ["-wal", "-shm"]) rmSync(cluster.dataOf(id, `state.db${suffix}`), { force: true });
    copyFileSync(before, cluster.dataOf(id, "state.db"));
  }

  for (const id of cluster.ids) start(id);
  await cluster.ready();
  expect(cluster.ids.filter((id) => /no replica can repeat the reply to/.test(cluster.log(id)))).toHaveLength(1);
  expect((await append("b", "after")).count).toBe(count + 1);
  await expectEqualStates(cluster);
});
