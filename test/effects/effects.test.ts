import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join, resolve } from "node:path";
import { json } from "node:stream/consumers";
import { status } from "@grpc/grpc-js";
import { afterAll, expect, test } from "vitest";
import { effects as feature } from "../../src/effects/feature.js";
import { checkModuleShape } from "../../src/service/module-check.js";
import { call, STEADY, serviceClient, testCluster } from "../support/cluster.js";
import { sharedCluster } from "../support/shared-cluster.js";
import { until } from "../support/wait.js";

/** Every attempt that reached the outside. `answers` says, by the payload's text, what an attempt gets. */
const attempts = [];
const answers = new Map();
const outside = createServer(async (request, response) => {
  const attempt = { ...(await json(request)), at: performance.now() };
  attempts.push(attempt);
  const [code, text] = (await answers.get(attempt.text)?.(attempt)) ?? [200, "done"];
  response.writeHead(code).end(text);
});
await once(outside.listen(0, "127.0.0.1"), "listening");
afterAll(() => outside.close().closeAllConnections());

const env = { OUTBOX_URL: `http://127.0.0.1:${outside.address().port}` };
const cluster = await sharedCluster({ ...STEADY, service: resolve("test/effects/outbox.mjs") }, { env });
const Outbox = serviceClient("test/effects/outbox.proto", "test.Outbox");
const client = cluster.client({ Client: Outbox });

const record = (request, options) => call(client, "Record", request, options);
const attemptsOf = (text) => attempts.filter((attempt) => attempt.text === text);
const resultsOf = async (text) => (await call(client, "Results", { text }, { clientId: "vip" })).results;
const settled = (text) => until(`${text} has a result`, async () => (await resultsOf(text))[0]);
const listed = async () =>
  cluster.admin.call((await cluster.admin.ready())[0], "ListEffects", { failedOnly: false, payloads: false });

test("an effect runs only once its request is stable, and never for one that fails or is removed", async () => {
  await cluster.setPriorities({ vip: 1 });
  const file = join(cluster.folder, "go");
  await expect(record({ text: "failed", fail: true })).rejects.toThrow("changed its mind");
  const late = record({ text: "removed", until: file }, { timeoutMs: 300 });
  await expect(late).rejects.toMatchObject({ code: status.DEADLINE_EXCEEDED });

  const slow = record({ text: "slow", until: file });
  await record({ text: "urgent" }, { clientId: "vip" });
  await until("it runs, though less urgent work holds the executor", () => attempts.length > 0);
  expect(await settled("urgent")).toBe("done at priority 1");
  expect(attempts.map(({ text }) => text)).toEqual(["urgent"]);

  writeFileSync(file, "");
  const { key } = await slow;
  expect(await settled("slow")).toBe("done at priority 5");
  expect(attempts.slice(1)).toMatchObject([{ text: "slow", key, number: 1 }]);
  expect(await listed()).toMatchObject({ unfinished: 0 });
});

test("a failing effect backs off with one key, is listed, and an operator retries or discards it", async () => {
  for (const text of ["flaky", "hopeless"]) answers.set(text, () => [500, "out of order"]);
  const [{ key }, hopeless] = [await record({ text: "flaky" }), await record({ text: "hopeless" })];
  await until("both have failed", async () => (await listed()).failed === 2);
  const [first, second, third, ...more] = attemptsOf("flaky");
  expect([first, second, third, ...more]).toMatchObject([1, 2, 3].map((number) => ({ key, number })));
  expect([second.at - first.at >= 39, third.at - second.at >= 79]).toEqual([true, true]);

  answers.delete("flaky");
  const [list, unknown, usage] = await Promise.all([
    cluster.run("effects", "list", "--failed", "--payloads", "--json"),
    cluster.run("effects", "retry", key, "nonesuch"),
    cluster.run("effects", "retry"),
  ]);
  expect(JSON.parse(list.stdout).effects).toContainEqual(
    expect.objectContaining({ key, state: "failed", attempts: 3, error: "out of order", payload: { text: "flaky" } }),
  );
  expect([unknown.code, usage.code, (await listed()).failed]).toEqual([1, 2, 2]);

  await Promise.all([cluster.run("effects", "retry", key), cluster.run("effects", "discard", hopeless.key)]);
  await settled("flaky");
  expect(attemptsOf("flaky").at(-1).key).toBe(key);
  expect([(await listed()).unfinished, attemptsOf("hopeless").length]).toEqual([0, 3]);
});

test("a result that the service cannot take leaves no writes, and stays visible", async () => {
  answers.set("poisoned", () => [200, "poison"]);
  await record({ text: "poisoned" });
  const failed = await until("it has failed", async () => (await listed()).effects.find((e) => e.state === "failed"));
  expect(failed.error).toBe("it ran, but onResult failed: cannot take poison");
  expect([await resultsOf("poisoned"), attemptsOf("poisoned").length]).toEqual([[], 1]);
});

test("a handler is told when it cannot record an effect", async () => {
  await expect(record({ effect: "toString" })).rejects.toThrow('no effect "toString"; it has post, brief, slow');
  await expect(record({ text: "x".repeat(70_000) })).rejects.toThrow("over 65536 bytes");
  await expect(call(client, "RecordInRead", {})).rejects.toThrow("must not use context.effect");
});

test("when its replica is cut off, an attempt has the effect to itself until its time is up", async () => {
  const old = await cluster.coordinator();
  const { pid } = cluster.processes.get(old).child;
  answers.set("orphan", async (attempt) => {
    if (attempt.pid === pid) await cluster.freeze(old).then(() => new Promise(() => {}));
  });
  const recordedAfter = performance.now();
  const { key } = await record({ effect: "brief", text: "orphan" });
  await settled("orphan");
  const [first, second] = attemptsOf("orphan");
  expect([first.pid === pid, second.pid === pid, second.key]).toEqual([true, false, key]);
  expect(second.at - recordedAfter).toBeGreaterThan(2000);

  await cluster.freeze(old, false);
  await cluster.ready();
  expect((await cluster.verify()).equal).toBe(true);
  expect(await resultsOf("orphan")).toHaveLength(1);
});

test("effects that wait or run when a clock that ran ahead is put right are not delayed by its error", async () => {
  const early = await testCluster({ size: 1, service: cluster.settings.service, deadlineMs: 2000 });
  early.start("a", { env: { ...env, NODE_OPTIONS: `--import=${resolve("test/effects/early-clock.mjs")}` } });
  await early.ready();
  const outbox = early.plainClient("a", Outbox);
  const send = (request) => until("it is recorded", () => call(outbox, "Record", request, { requestId: request.text }));
  answers.set("resting", () => (attemptsOf("resting").length === 1 ? [500, "not now"] : undefined));
  answers.set("cut off", ({ number }) => (number === 1 ? new Promise(() => {}) : undefined));
  await Promise.all([send({ effect: "slow", text: "resting" }), send({ effect: "slow", text: "cut off" })]);
  await until("one has failed, and one runs", () => early.log("a").includes("tried again") && attemptsOf("cut off")[0]);
  await early.admin.call(early.replica("a"), "CatchUp", {});
  await early.kill("a");

  early.start("a", { env });
  const unfinished = async () => (await early.admin.call(early.replica("a"), "ListEffects", {})).unfinished;
  await until("both have run again", async () => (await unfinished()) === 0, 40_000);
  expect(attemptsOf("cut off")[1].at - attemptsOf("cut off")[0].at).toBeGreaterThan(2000);
});

test.each([
  [{ mail: {} }, "effects.mail.run must be a function"],
  [{ mail: { run() {}, retries: 3 } }, 'unknown key "retries"'],
  [{ mail: { run() {}, attempts: 0 } }, "effects.mail.attempts must be a whole number"],
])("a wrong definition is named at start-up: %j", (effects, message) => {
  expect(() => checkModuleShape({ proto: "a.proto", services() {}, effects }, feature.moduleKeys)).toThrow(message);
});
