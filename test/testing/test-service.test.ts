import { randomUUID } from "node:crypto";
import { existsSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { testService } from "../../src/testing/index.js";

const LEDGER = new URL("../support/ledger.mjs", import.meta.url);
const OUTBOX = new URL("../effects/outbox.mjs", import.meta.url);

async function opened(module, options = {}) {
  const service = await testService(module, options);
  onTestFinished(() => service.close());
  return service;
}

/** A service whose Look answers with what `see` returns. */
async function probe(see, options = {}) {
  const Look = async (call) => ({ text: JSON.stringify(await see(call)) });
  const handlers = {
    Look,
    LookInRead: Look,
    Reverse: async (call) => ({ text: (await call.toArray()).reduce((all, { text }) => text + all, "") }),
    Split: ({ request }) => [...request.text].map((text) => ({ text })),
  };
  const module = { proto: new URL("probe.proto", import.meta.url), services: () => ({ "test.Probe": handlers }) };
  const service = await opened(module, options);
  const look = async (method = "Look", caller = {}) => JSON.parse((await service.call(method, {}, caller)).text);
  return { service, look };
}

test("each call is a transaction, on a database that the test can fill and read", async () => {
  const ledger = await opened(LEDGER);
  ledger.db.exec("INSERT INTO line (text) VALUES ('given')");
  const [slow, failed, quick] = await Promise.allSettled([
    ledger.call("Append", { text: "slow", workMs: 5 }),
    ledger.call("Fail", { text: "lost" }),
    ledger.call("test.Ledger/Append", { text: "once" }, { requestId: "r" }),
  ]);
  expect([slow.value.count, quick.value.count]).toEqual([2, 3]);
  expect(failed.reason).toMatchObject({ code: 2, details: "the handler gave up" });
  expect(await ledger.call("Append", { text: "once" }, { requestId: "r" })).toEqual(quick.value);
  expect((await ledger.call("List")).texts).toEqual(["given", "slow", "once"]);
  expect(ledger.db.prepare("SELECT count(*) FROM line").pluck().get()).toBe(3);
  expect((await (await opened(LEDGER)).call("List")).texts).toEqual([]);

  await ledger.close();
  expect(existsSync(ledger.db.name)).toBe(false);
  await expect(ledger.call("List")).rejects.toThrow("the service is closed");
});

test("effects are captured, and their results go to onResult", async () => {
  const outbox = await opened(OUTBOX);
  const { key } = await outbox.call("Record", { text: "z" }, { priority: 2 });
  await expect(outbox.call("Record", { text: "lost", fail: true })).rejects.toThrow("changed its mind");
  await expect(outbox.call("RecordInRead")).rejects.toThrow("NO_SIDE_EFFECTS");
  const second = await outbox.call("Record", { effect: "brief", text: "a" });
  expect(await outbox.effects()).toEqual([
    { name: "post", key, payload: { text: "z" } },
    { name: "brief", key: second.key, payload: { text: "a" } },
  ]);
  await outbox.finishEffect(key, "sent");
  await expect(outbox.finishEffect(key, "again")).rejects.toThrow("no unfinished effect");
  await expect(outbox.finishEffect(second.key, "poison")).rejects.toThrow("cannot take poison");
  expect(outbox.db.prepare("SELECT * FROM result").all()).toEqual([{ text: "z", result: "sent at priority 2" }]);
  expect(await outbox.effects()).toMatchObject([{ name: "brief" }]);
});

test("handlers get the test's clock, seed and caller", async () => {
  const see = ({ context, metadata }) => ({
    times: [context.now, Date.now(), Date.parse(new Date().toISOString())],
    random: [context.uuid(), Math.random(), randomUUID()],
    caller: [context.clientId, context.priority, metadata.getMap()],
  });
  const { service, look } = await probe(see, { now: new Date(1000), seed: "x" });
  const first = await look("Look", { clientId: "ann", priority: 1, metadata: { Tenant: "t", authorization: "x" } });
  expect(first).toMatchObject({ times: [1000, 1000, 1000], caller: ["ann", 1, { tenant: "t" }] });
  expect(first.caller[2]).not.toHaveProperty("authorization");
  await service.advance(500);
  expect([service.now, ...(await look("LookInRead")).times]).toEqual([1500, 1500, 1500, 1500]);
  expect((await look()).random).not.toEqual(first.random);
  expect((await (await probe(see, { seed: "x" })).look()).random).toEqual(first.random);
  expect((await (await probe(see, { seed: "y" })).look()).random).not.toEqual(first.random);
});

test("the test keeps its own clock and zone, even while a handler waits, and may fake its timers", async () => {
  vi.stubEnv("TZ", "Asia/Tokyo");
  onTestFinished(() => void vi.useRealTimers().unstubAllEnvs());
  const [RealDate, startedAt] = [Date, Date.now()];
  const read = () => [
    Date.now(),
    new Date(0).getHours(),
    new Date(1970, 0, 2).getTime(),
    new Date(0).toLocaleString("sv"),
  ];
  const inHandler = [7, 0, 86_400_000, "1970-01-01 00:00:00"];
  const inTest = [9, 54_000_000, "1970-01-01 09:00:00"];
  const waiters = [];
  const wait = ({ context }) => context.clientId && new Promise((resolve) => waiters.push(resolve));
  const { look } = await probe(async (call) => (await wait(call)) || read(), { now: 7 });

  const waiting = look("Look", { clientId: "waits" });
  await vi.waitUntil(() => waiters.length);
  const [now, ...rest] = read();
  expect(now).toBeGreaterThanOrEqual(startedAt);
  expect(rest).toEqual(inTest);
  waiters[0]();
  expect(await waiting).toEqual(inHandler);
  expect([Date, new Date().constructor]).toEqual([RealDate, RealDate]);

  vi.useFakeTimers({ now: 99 });
  expect(await look()).toEqual(inHandler);
  expect(read()).toEqual([99, ...inTest]);
});

test("streams are arrays, and mistakes are named", async () => {
  const { service } = await probe(() => new Promise(() => {}));
  expect(await service.call("Reverse", await service.call("Split", { text: "abc" }))).toEqual({ text: "cba" });
  await expect(service.call("Nothing")).rejects.toThrow("use one of test.Probe/Look");
  await expect(service.call("Look", {}, { priority: 0 })).rejects.toThrow(
    "priority must be a whole number from 1 to 9",
  );
  await expect(service.call("Look", {}, { metadata: { a: "\n" } })).rejects.toThrow('cannot carry the metadata "a"');
  await expect(service.advance(-1)).rejects.toThrow("must be a whole number");
  await expect(testService("missing.mjs")).rejects.toThrow("the file does not exist");
  const unanswered = expect(service.call("Look")).rejects.toThrow("closed");
  await new Promise(setImmediate);
  await service.close();
  await unanswered;
});
