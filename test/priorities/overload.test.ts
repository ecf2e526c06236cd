import { status } from "@grpc/grpc-js";
import { afterAll, beforeAll, expect, test } from "vitest";
import { Cluster, call, STEADY } from "../support/cluster.js";
import { until } from "../support/wait.js";
import { block, enqueue, GATE, Gate } from "./gate.js";

const cluster = await Cluster.create({ ...STEADY, service: GATE, queue: { requests: 6, perClient: 2 } });
// The entry replica stamps the guard on a request, so one group can show all three settings.
const guards = {
  b: { EROPSAR_STARVATION_GUARD_AFTER_MS: "200" },
  c: { EROPSAR_STARVATION_GUARD_AFTER_DISPLACEMENTS: "3" },
};
beforeAll(async () => {
  for (const id of cluster.ids) cluster.start(id, { env: guards[id] });
  await cluster.ready();
});
afterAll(() => cluster.stop());
const [a, b, c] = cluster.ids.map((id) => cluster.plainClient(id, Gate));

const passed = async (client, prefix) => (await call(client, "Look")).texts.filter((text) => text.startsWith(prefix));

/** Calls whose refusals can be watched while the rest wait. */
function crowd() {
  const [calls, refused] = [[], []];
  return {
    refused,
    async send(count, request, refusedAfterwards, options = {}) {
      for (let sent = 0; sent < count; sent++) {
        calls.push(call(a, "Pass", request, options).catch((error) => refused.push({ ...request, error })));
      }
      await until(`${refusedAfterwards} calls are refused`, () => refused.length >= refusedAfterwards);
    },
    ended: () => Promise.all(calls),
  };
}

test("a full queue sheds its least urgent work first, with pushback, and lets admin through", async () => {
  const release = await block(cluster, a, 1);
  const { send, refused, ended } = crowd();
  await send(6, { text: "shed 9", priority: 9 }, 1);
  await send(2, { text: "shed 5", priority: 5 }, 3);
  await send(4, { text: "shed 2", priority: 2 }, 7);
  expect(refused.map(({ priority }) => priority).sort()).toEqual([5, 9, 9, 9, 9, 9, 9]);
  for (const { error } of refused) {
    expect(error.code).toBe(status.RESOURCE_EXHAUSTED);
    expect(error.metadata.getMap()).toMatchObject({ "grpc-retry-pushback-ms": "250", "eropsar-outcome": "not-run" });
  }

  const askedAt = performance.now();
  const patient = call(cluster.client({ Client: Gate }), "Pass", { text: "shed patient", priority: 9 });
  await expect(patient).rejects.toMatchObject({ code: status.RESOURCE_EXHAUSTED });
  expect(performance.now() - askedAt).toBeGreaterThan(3 * 245);

  await cluster.setPriorities({ vip: 1 });
  expect((await cluster.verify()).equal).toBe(true);
  release();
  await ended();
  expect(await passed(b, "shed")).toEqual(["shed 2", "shed 2", "shed 2", "shed 2", "shed 5"]);
});

test("one client cannot take more than its share of the queue", async () => {
  const release = await block(cluster, a, 1);
  const { send, refused, ended } = crowd();
  await send(5, { text: "share greedy" }, 3, { clientId: "greedy" });
  await enqueue(a, { text: "share modest" }, { clientId: "modest" });
  release();
  await ended();
  expect(refused.map(({ error }) => error.details)).toEqual(Array(3).fill(expect.stringContaining("whole share")));
  await call(a, "Pass");
  expect(await passed(b, "share")).toEqual(["share greedy", "share greedy", "share modest"]);
});

test("a deadline or a cancellation removes a request, running or queued, on every replica", async () => {
  const never = `${cluster.folder}/never`;
  const cancelled = [never, ""].map((until) => a.Pass({ text: "gone cancelled", until }, () => {}));
  await enqueue(a, { text: "gone stays" });
  const queued = call(a, "Pass", { text: "gone queued" }, { timeoutMs: 200 });
  await expect(queued).rejects.toMatchObject({ code: status.DEADLINE_EXCEEDED });
  for (const pending of cancelled.reverse()) pending.cancel();
  await call(a, "Pass", {}, { timeoutMs: 15_000 });
  const running = call(a, "Pass", { text: "gone running", until: never }, { timeoutMs: 200 });
  await expect(running).rejects.toMatchObject({ code: status.DEADLINE_EXCEEDED });
  await call(a, "Pass");
  for (const client of [a, b, c]) expect(await passed(client, "gone")).toEqual(["gone stays"]);
});

test("the guard promotes a request that has waited too long, and without it the request waits", async () => {
  const release = await block(cluster, a, 2, "wait blocker");
  const unguarded = call(a, "Pass", { text: "wait unguarded", priority: 9 });
  await call(b, "Pass", { text: "wait guarded", priority: 9 });
  release();
  await unguarded;
  expect(await passed(a, "wait")).toEqual(["wait guarded", "wait blocker", "wait unguarded"]);
});

test("the guard promotes a request that was displaced too often, and urgent calls then wait for it", async () => {
  const release = await block(cluster, c, 9, "turn low");
  for (const number of [1, 2, 3]) await call(a, "Pass", { text: `turn ${number}`, priority: 1 });
  await enqueue(a, { text: "turn 4", priority: 1 });
  release();
  await call(a, "Pass");
  expect(await passed(a, "turn")).toEqual(["turn 1", "turn 2", "turn 3", "turn low", "turn 4"]);
});
