import { hash } from "node:crypto";
import * as grpc from "@grpc/grpc-js";
import Database from "better-sqlite3";
import { service as healthService } from "grpc-health-check";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { LIMITS } from "../../src/base/limits.js";
import { fetchReply, submit } from "../../src/client/index.js";
import { connect, invoke, listen, metadataOf } from "../server/fixture.js";
import { Cluster } from "../support/cluster.js";
import { freeAddress } from "../support/ports.js";
import { until } from "../support/wait.js";
import { KINDS_SERVICE, Kinds } from "./kinds/index.js";
import service from "./kinds/service.mjs";

const { status } = grpc;
const within = (ms) => ({ deadline: Date.now() + ms });
const positionOf = ({ trailers }) => Number(trailers["eropsar-position"]);

let cluster: Cluster;
beforeAll(async () => {
  cluster = await Cluster.create({ service: KINDS_SERVICE });
  for (const id of cluster.ids) cluster.start(id);
  await cluster.ready();
});
afterAll(() => cluster.stop());

const client = (options) => cluster.client({ Client: Kinds, ...options });
const plain = (id, options) => cluster.plainClient(id, Kinds, options);
const total = async (from, text) => (await invoke(from, "Total", { text })).messages[0].count;

/** A client whose calls enter at the coordinator, and that coordinator. */
async function attached() {
  await cluster.ready();
  const attachedClient = client();
  const id = await until("calls enter at the coordinator", async () => {
    let call: grpc.ClientUnaryCall;
    await invoke(attachedClient, "Nothing", {}, {}, { started: (started) => (call = started) });
    const coordinator = await cluster.coordinator();
    return call.getPeer() === cluster.replica(coordinator).address && coordinator;
  });
  return { client: attachedClient, id };
}

describe("one set of calls", () => {
  const headers = { "x-headers": "yes", "x-text": ["one", "two"], "x-blob-bin": [Buffer.of(0, 255), Buffer.of()] };
  const price = { currency: "EUR", minorUnits: "9007199254740993" };
  const rich = {
    ...{ text: "ünï 🛒", price, madeAt: { seconds: "1700000000", nanos: 5 }, pricesByShop: { north: price } },
    ...{ extra: { type_url: "example.test/Other", value: Buffer.of(8, 1) }, nickname: "", number: -0.5 },
  };
  const calls = {
    empty: ["Nothing", {}],
    "imports and well-known types": ["Echo", rich],
    large: ["Echo", { data: Buffer.alloc(3 * 1024 * 1024, "large") }],
    metadata: ["Echo", {}, headers],
    "metadata on a read": ["Peek", rich, headers],
    "unusual error": ["Echo", { failWith: status.FAILED_PRECONDITION, text: "100% ünï\n\t🛒 %41 " }, headers],
    "error without details": ["Echo", { failWith: status.UNAVAILABLE }],
    "rich error": ["Peek", { failWith: status.NOT_FOUND, text: "gone", data: Buffer.of(8, 5, 18, 0) }],
    "client stream": ["Gather", [{ text: "a" }, {}, { text: "c" }], headers],
    "empty client stream": ["Gather", []],
    "server stream": ["Spread", { count: 50 }, headers],
    "empty server stream": ["Spread", {}],
    "server stream that fails": ["Spread", { count: 3, failWith: status.DATA_LOSS, text: "torn" }, headers],
    "both ways": ["Chat", [{ text: "a" }, { text: "b" }]],
    "no handler": ["Unwritten", {}],
  };
  const userKeys = (metadata = {}) =>
    Object.entries(metadata).filter(([key]) => /^(header-|trailer-|grpc-status-d)/.test(key));

  async function observe(from) {
    const seen = {};
    for (const [name, call] of Object.entries(calls)) {
      const { code, details, messages, headers, trailers } = await invoke(from, ...call);
      const comparable = messages.map((message) => ({ ...message, data: message.data && hash("sha1", message.data) }));
      const said = code === status.UNIMPLEMENTED ? "" : details;
      seen[name] = { code, said, messages: comparable, headers: userKeys(headers), trailers: userKeys(trailers) };
    }
    const slow = ["Echo", { waitMs: 2000 }, {}];
    seen.deadline = (await invoke(from, ...slow, within(300))).code;
    seen.cancel = (await invoke(from, ...slow, { started: (call) => setTimeout(() => call.cancel(), 30) })).code;
    return seen;
  }

  test("gives the same results on a bare grpc-js server and on a cluster", async () => {
    const db = new Database(":memory:").exec(service.migrations[0]);
    const [server, address] = [new grpc.Server(), await freeAddress()];
    server.addService(Kinds.service, service.services({ db })["kinds.Kinds"]);
    await listen(server, address);
    const bare = await observe(connect(address, {}, undefined, Kinds));
    expect(bare).toMatchObject({ deadline: status.DEADLINE_EXCEEDED, cancel: status.CANCELLED });
    expect(bare["unusual error"].trailers).toHaveLength(4);

    const gzip = { "grpc.default_compression_algorithm": grpc.compressionAlgorithms.gzip };
    for (const from of [plain("b"), plain("c", gzip), client(), client({ channelOptions: gzip })]) {
      expect(await observe(from)).toEqual(bare);
    }
  });
});

test("malformed, unknown and oversized calls are refused before they are ordered", async () => {
  for (const from of [plain("a"), client()]) {
    const same = (data) => data;
    const raw = (name, data) =>
      new Promise((done) => from.makeUnaryRequest(`/kinds.Kinds/${name}`, same, same, data, done));
    const errors = [
      await raw("Add", Buffer.of(0x12, 0x7f)),
      await raw("Missing", Buffer.of()),
      await raw("Add", Kinds.service.Add.requestSerialize({ data: Buffer.alloc(LIMITS.requestBytes) })),
    ];
    expect(errors.map(({ code }) => code)).toEqual([status.INTERNAL, status.UNIMPLEMENTED, status.RESOURCE_EXHAUSTED]);
    expect(errors.flatMap(({ metadata }) => metadata.get("eropsar-position"))).toEqual([]);
    expect(await total(from, "")).toBe(0);
  }
});

test("a repeat gets the first reply from any replica, and an id is not good for another call", async () => {
  const ids = { "eropsar-client-id": "till", "eropsar-request-id": "once" };
  const first = await invoke(plain("a"), "Add", { text: "repeat" }, ids);
  for (const from of [plain("c"), client()]) {
    const repeat = await invoke(from, "Add", { text: "repeat" }, ids);
    expect([repeat.messages[0].count, positionOf(repeat)]).toEqual([1, positionOf(first)]);
    const reused = await invoke(from, "Add", { text: "other" }, ids);
    expect(reused).toMatchObject({ code: status.INVALID_ARGUMENT, fate: "not-run" });
  }
});

test.each([
  ["killed", (id) => cluster.kill(id), (id) => cluster.start(id)],
  ["stopped", (id) => cluster.signal(id, "SIGSTOP"), (id) => cluster.signal(id, "SIGCONT")],
  ["cut off from its peers", (id) => cluster.freeze(id), (id) => cluster.freeze(id, false)],
  ["shut down", (id) => cluster.kill(id, "SIGTERM"), (id) => cluster.start(id)],
])("every call runs exactly once while the coordinator is %s", async (text, strike, heal) => {
  const { client, id } = await attached();
  const results = [];
  let goal = Number.POSITIVE_INFINITY;
  const callers = Array.from({ length: 16 }, async (_, caller) => {
    // Some are too large for a batch, and travel by themselves.
    const data = Buffer.alloc(caller === 0 ? 100_000 : 0);
    while (results.length < goal) results.push(await invoke(client, "Add", { text, data }));
  });
  await until("calls flow", () => results.length > 100);
  await strike(id);
  goal = results.length + 200;
  await Promise.all(callers);
  await heal(id);
  await cluster.ready();
  const counts = results.map(({ messages, details }) => messages[0]?.count ?? details);
  expect(counts.sort((left, right) => left - right)).toEqual(results.map((_, index) => index + 1));
  expect(await total(plain(id), text)).toBe(results.length);
});

test("a ticket outlives the replica that gave it, and serves only its own client", async () => {
  const { client: submitter, id } = await attached();
  const metadata = metadataOf({ "eropsar-client-id": "owner" });
  const ticket = await submit(submitter, "Add", { text: "ticket", waitMs: 600 }, { metadata });
  const failing = await submit(submitter, "Echo", { failWith: status.UNAVAILABLE, text: "mine" }, { metadata });
  await cluster.kill(id);
  const [one, other] = cluster.ids.filter((survivor) => survivor !== id);
  expect(await fetchReply(client({ via: one, clientId: "owner" }), "Add", ticket)).toMatchObject({ count: 1 });
  expect(await fetchReply(plain(other), "Add", ticket, { metadata })).toMatchObject({ count: 1 });
  await expect(fetchReply(submitter, "Echo", failing, { metadata })).rejects.toMatchObject({ details: "mine" });
  await expect(fetchReply(plain(other), "Nothing", ticket, { metadata })).rejects.toMatchObject({
    code: status.NOT_FOUND,
  });
  metadata.set("eropsar-request-id", "mine");
  await submit(submitter, "Echo", { text: "first" }, { metadata });
  const reused = await submit(submitter, "Echo", { text: "second" }, { metadata });
  metadata.remove("eropsar-request-id");
  await expect(fetchReply(submitter, "Echo", reused, { metadata })).rejects.toMatchObject({
    code: status.INVALID_ARGUMENT,
  });
  await expect(fetchReply(submitter, "Add", ticket)).rejects.toMatchObject({ code: status.NOT_FOUND });
  cluster.start(id);
});

test("without a majority calls say so, health says so, and its return completes those that wait", async () => {
  const { client, id } = await attached();
  const health = cluster.plainClient(id, grpc.makeClientConstructor(healthService, "Health"));
  const serving = async () => (await invoke(health, "Check", {})).messages[0].status === "SERVING";
  await until("health says serving", serving);
  const others = cluster.ids.filter((other) => other !== id);
  for (const other of others) cluster.signal(other, "SIGSTOP");
  const patient = invoke(client, "Add", { text: "patient" });
  await until("health says not serving", async () => !(await serving()));
  const noMajority = { code: status.UNAVAILABLE, details: expect.stringContaining("no majority") };
  expect(await invoke(client, "Add", { text: "hasty" }, {}, within(400))).toMatchObject(noMajority);
  for (const other of others) cluster.signal(other, "SIGCONT");
  expect((await patient).messages).toMatchObject([{ count: 1 }]);
});

test("a retry that the reply table has forgotten is refused, and never runs again", async () => {
  const { client, id } = await attached();
  const mine = { "eropsar-request-id": "old", "eropsar-floor": `${positionOf(await invoke(client, "Nothing", {}))}` };
  await invoke(client, "Add", { text: "by hand" }, mine);
  const ticket = await submit(client, "Nothing", {});
  await fetchReply(client, "Nothing", ticket);
  // The first attempt of this call lies in the stopped replica's socket until its reply is long forgotten.
  cluster.signal(id, "SIGSTOP");
  await invoke(client, "Add", { text: "stale" });
  const count = LIMITS.replyBytes - 1024;
  for (let stored = 0; stored <= LIMITS.storedReplyBytes; stored += count) await invoke(client, "Inflate", { count });
  cluster.signal(id, "SIGCONT");
  await cluster.ready();

  const forgotten = { code: status.ABORTED, fate: "forgotten" };
  expect(await invoke(client, "Add", { text: "by hand" }, mine)).toMatchObject(forgotten);
  await expect(fetchReply(client, "Nothing", ticket)).rejects.toMatchObject({ code: status.ABORTED });
  expect([await total(plain(id), "by hand"), await total(plain(id), "stale")]).toEqual([1, 1]);
  expect((await invoke(client, "Add", { text: "new" })).code).toBe(0);
});
