import { copyFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { Metadata, status } from "@grpc/grpc-js";
import Database from "better-sqlite3";
import { afterAll, beforeAll, expect, test } from "vitest";
import { fetchReply, submit } from "../../src/client/tickets.js";
import { checksumOfMessages } from "../../src/execution/executor/reply-table.js";
import { formatTicket } from "../../src/server/method-handler.js";
import { expectEqualStates, linesOf, logged } from "../replica/support.js";
import { Cluster, call, Ledger, STEADY } from "../support/cluster.js";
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
  cluster = await Cluster.create({ ...STEADY, service: fileURLToPath(new URL("pooled-ledger.mjs", import.meta.url)) });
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

test("tickets that are said not to have run never do, though their replica was cut off with the requests", async () => {
  const coordinator = await cluster.coordinator();
  const cutOff = cluster.ids.find((id) => id !== coordinator);
  const client = cluster.plainClient(cutOff);
  const requests = { open: { text: "late" }, expired: { text: "late", padding: Buffer.alloc(1024 * 1024) } };
  await call(client, "List");
  await cluster.freeze(cutOff);
  const open = submit(client, "Append", requests.open, { metadata: named("open") }).catch((error) => error);
  const expired = submit(client, "Append", requests.expired, { metadata: named("expired"), timeoutMs: 1000 });
  await expect(expired).rejects.toThrow();

  for (const [requestId, request] of Object.entries(requests)) {
    const messages = checksumOfMessages([Ledger.service.Append.requestSerialize(request)]);
    const ticket = formatTicket({ floor: 0, messages, requestId });
    const fetched = fetchReply(cluster.plainClient(coordinator), "Append", ticket, { metadata: named(requestId) });
    const error = await fetched.catch((failure) => failure);
    expect([error.code, outcomeOf(error)]).toEqual([status.NOT_FOUND, "not-run"]);
  }
  await cluster.freeze(cutOff, false);
  await append(cutOff, "after");
  expect(await linesOf(client)).not.toContain("late");
  expect(outcomeOf(await open)).toBe("not-run");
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
  // Its own reply is the first to be ready.
  const { lep } = await cluster.status("c");
  for (const id of "ab") writeFileSync(gateOf(id), "");
  const reply = append("c", "id");
  await until("c has run it", async () => Number((await cluster.status("c")).lep) > Number(lep));
  for (const id of "ab") rmSync(gateOf(id));
  given.push(...(await reply).texts);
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
