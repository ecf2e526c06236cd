import { AsyncLocalStorage } from "node:async_hooks";
import * as grpc from "@grpc/grpc-js";
import { describe, expect, test } from "vitest";
import { LIMITS } from "../../src/base/limits.js";
import { clientInterceptor, fetchReply, submit } from "../../src/client/index.js";
import { REMOVED, stopping } from "../../src/driver/refusals.js";
import { failure, refusal, success, unplaced } from "../../src/wire/call.js";
import { textHeader } from "../../src/wire/metadata.js";
import { connect, Echo, invoke, listen } from "../server/fixture.js";
import { freeAddress } from "../support/ports.js";
import { sleep, until } from "../support/wait.js";
import { intercepted, settleOn, startFakeGroup } from "./fake-group.js";

const { status } = grpc;
const passive = (_method, call) => new grpc.ServerInterceptingCall(call);
const hang = () => {};
const within = (ms) => ({ deadline: Date.now() + ms });
const refusing =
  (code, fate, { position = 0, trailers = [] } = {}) =>
  (_admission, answer) =>
    answer({ position, priority: position && 5, outcome: refusal(code, "refused", fate, trailers) });
/** Behaves in each given way once, and then echoes. */
function script(router, ...ways) {
  router.behave = (...call) => (ways.shift() ?? router.echo)(...call);
}
const identities = (...replicas) =>
  replicas.flatMap(({ router }) => router.admissions).map(({ call }) => `${call.requestId} ${call.floor}`);

describe.each([
  ["in batches", {}],
  ["one by one", { serverOptions: { interceptors: [passive] } }],
])("calls that travel %s", (_name, options) => {
  async function start(size = 1) {
    const replicas = await startFakeGroup(size, options);
    const client = intercepted(replicas.at(-1).address, { clientId: "till" });
    await settleOn(client, replicas[0]);
    for (const { router } of replicas) router.admissions.length = 0;
    return { client, replicas, router: replicas[0].router };
  }

  test("carry ids, deadline, metadata and call credentials", async () => {
    const { client, router } = await start();
    const credentials = grpc.credentials.createFromMetadataGenerator(({ method_name }, done) => {
      const metadata = new grpc.Metadata();
      metadata.set("signed", method_name);
      metadata.set("authorization", "secret");
      setImmediate(done, null, metadata);
    });
    const sent = { "blob-bin": Buffer.of(0, 255), "eropsar-request-id": "mine" };
    const result = await invoke(client, "Say", { text: "hi" }, sent, { credentials, ...within(20_000) });
    expect(result).toMatchObject({ code: 0, messages: [{ text: "hi" }], trailers: { "eropsar-priority": ["5"] } });
    await Promise.all([invoke(client, "Say", {}), invoke(client, "Say", {})]);
    const [first, second, third] = router.admissions;
    expect(first).toMatchObject({ clientId: "till", call: { requestId: "mine" } });
    expect(first.timeoutMs).toBeLessThanOrEqual(20_000);
    expect(first.call.metadata).toEqual([
      { key: "blob-bin", value: sent["blob-bin"] },
      textHeader("signed", "/edge.Echo/Say"),
    ]);
    expect(second.timeoutMs).toBeGreaterThan(20_000);
    expect(second.call.requestId).not.toBe(third.call.requestId);
    expect(second.call.floor).toBe(Number(result.trailers["eropsar-position"]));
  });

  test("may be of any kind and size", async () => {
    const { client, router } = await start();
    const data = Buffer.alloc(LIMITS.requestBytes - 16, 7);
    expect((await invoke(client, "Say", { data })).messages[0].data.equals(data)).toBe(true);
    const notes = Array.from({ length: 100 }, (_, index) => ({ text: `${index}` }));
    let gathered = [];
    script(
      router,
      ({ call }, answer) => {
        gathered = call.messages;
        answer({ position: 1, priority: 5, outcome: success(gathered[99]) });
      },
      (_admission, answer) => answer({ position: 2, priority: 5, outcome: success(...gathered) }),
    );
    expect((await invoke(client, "Gather", notes)).messages).toMatchObject([{ text: "99" }]);
    expect(await client.Spread({}).toArray()).toMatchObject(notes);
    expect((await invoke(client, "Chat", notes)).messages).toMatchObject(notes);
    expect((await invoke(client, "Where", {})).code).toBe(0);
    const oversized = await invoke(client, "Say", { data: Buffer.alloc(LIMITS.requestBytes) });
    expect(oversized).toMatchObject({ code: status.RESOURCE_EXHAUSTED, fate: "not-run" });
    expect(router.admissions).toHaveLength(3);
  });

  test("are withdrawn when cancelled or past their deadline", async () => {
    const { client, router } = await start();
    router.behave = hang;
    const started = (call) => until("admitted", () => router.admissions.length > 0).then(() => call.cancel());
    expect(await invoke(client, "Say", {}, {}, { started })).toMatchObject({ code: status.CANCELLED, fate: "unknown" });
    await until("withdrawn", () => router.cancelled.length === 1);
    const late = await invoke(client, "Say", {}, {}, within(200));
    expect(late).toMatchObject({
      code: status.DEADLINE_EXCEEDED,
      details: expect.stringMatching(/outcome is unknown/),
    });
    await until("withdrawn", () => router.cancelled.length === router.admissions.length);
  });

  test("move from a killed replica with the same id and floor", async () => {
    const { client, replicas, router } = await start(3);
    router.behave = hang;
    const result = invoke(client, "Say", { text: "once" });
    await until("admitted", () => router.admissions.length === 1);
    for (const replica of replicas) replica.show({ stable: 500 });
    replicas[0].kill();
    expect(await result).toMatchObject({ code: 0, messages: [{ text: "once" }] });
    const [first, ...later] = identities(...replicas);
    expect(later).toEqual([first]);
  });

  test.each([
    ["frozen", (replica) => replica.freeze()],
    ["isolated", (replica) => replica.show({ ready: false })],
  ])("move from a coordinator that is %s", async (_fault, strike) => {
    const { client, replicas, router } = await start(3);
    router.behave = hang;
    const result = invoke(client, "Say", {});
    await until("admitted", () => router.admissions.length === 1);
    for (const replica of replicas.slice(1)) replica.show({ coordinator: "c" });
    strike(replicas[0]);
    expect((await result).code).toBe(0);
    expect(new Set(identities(...replicas)).size).toBe(1);
    await settleOn(client, replicas[2]);
    replicas[0].freeze(false);
    await until("the first attempt is withdrawn", () => router.cancelled.length === 1);
  });

  test("stay with a live replica while they are slow or the client stalls", async () => {
    const { client, replicas, router } = await start(2);
    router.behave = (...call) => setTimeout(router.echo, 700, ...call);
    const result = invoke(client, "Say", {});
    await until("admitted", () => router.admissions.length === 1);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300);
    expect((await result).code).toBe(0);
    expect(identities(...replicas)).toHaveLength(1);
  });

  test("are not retried on a handler's own status", async () => {
    const { client, router } = await start();
    for (const code of [status.UNAVAILABLE, status.RESOURCE_EXHAUSTED, status.CANCELLED]) {
      const outcome = failure(code, "mine", [textHeader("grpc-retry-pushback-ms", 1)]);
      script(router, (_admission, answer) => answer({ position: 4, priority: 5, outcome }));
      expect(await invoke(client, "Say", {})).toMatchObject({ code, details: "mine", fate: undefined });
    }
    expect(router.admissions).toHaveLength(3);
  });

  test("honour pushback a bounded number of times", async () => {
    const { client, router } = await start();
    const trailers = [textHeader("grpc-retry-pushback-ms", 30)];
    router.behave = refusing(status.RESOURCE_EXHAUSTED, "not-run", { trailers });
    const startedAt = Date.now();
    expect(await invoke(client, "Say", {})).toMatchObject({ code: status.RESOURCE_EXHAUSTED, fate: "not-run" });
    expect(Date.now() - startedAt).toBeGreaterThanOrEqual(85);
    expect(router.admissions).toHaveLength(4);
  });

  test("end unknown if any attempt did", async () => {
    const { client, router } = await start();
    script(router, refusing(status.UNAVAILABLE, "unknown"), refusing(status.RESOURCE_EXHAUSTED, "not-run"));
    const { fate, details, trailers } = await invoke(client, "Say", {});
    expect([fate, details]).toEqual(["unknown", expect.stringMatching(/earlier attempt may have run/)]);
    expect(`${trailers["eropsar-request-id"]} ${trailers["eropsar-floor"]}`).toBe(identities({ router })[0]);
  });

  test("never say both that they had no effect and that their outcome is unknown", async () => {
    const { client, router } = await start();
    const saying = (outcome) => (_admission, answer) => answer(unplaced(outcome, 5));
    for (const last of [REMOVED.crashed, REMOVED.queueFull, REMOVED.clientShare, stopping("not-run")]) {
      router.behave = (...call) => {
        router.behave = saying(last);
        saying(stopping("unknown"))(...call);
      };
      const { fate, details } = await invoke(client, "Say", {}, {}, within(400));
      expect([fate, details]).toEqual(["unknown", expect.stringMatching(/outcome is unknown$/)]);
      expect(details).not.toContain("no effect");
    }
  });

  test("did not run when a handler's exit made two replicas refuse them", async () => {
    const { client, replicas } = await start(2);
    const answers = [];
    for (const { router } of replicas) router.behave = (_admission, answer) => answers.push(answer);
    const result = invoke(client, "Say", {});
    await until("admitted", () => answers.length === 1);
    // Each replica is not ready while its executor is replaced.
    replicas[0].show({ ready: false });
    await until("admitted again", () => answers.length === 2);
    answers[1](unplaced(REMOVED.crashed, 5));
    await sleep(100);
    answers[0](unplaced(REMOVED.crashed, 5));
    expect(await result).toMatchObject({ fate: "not-run", details: REMOVED.crashed.details });
  });

  test("get a fresh floor only if no attempt can have run", async () => {
    const { client, router } = await start();
    const forgotten = refusing(status.ABORTED, "forgotten", { position: 900 });
    script(router, refusing(status.UNAVAILABLE, "not-run"), forgotten);
    expect((await invoke(client, "Say", {})).code).toBe(0);
    expect(router.admissions.at(-1).call.floor).toBe(900);

    script(router, refusing(status.UNAVAILABLE, "unknown"), forgotten);
    expect(await invoke(client, "Say", {})).toMatchObject({ code: status.ABORTED, fate: "forgotten" });
    script(router, forgotten);
    expect(await invoke(client, "Say", {}, { "eropsar-floor": "3" })).toMatchObject({ fate: "forgotten" });
    expect(router.admissions).toHaveLength(6);
  });

  test("can be submitted, and fetched by ticket", async () => {
    const { client } = await start();
    const ticket = await submit(client, "Say", { text: "later" });
    expect(await fetchReply(client, "Say", ticket)).toMatchObject({ text: "later" });
    await expect(fetchReply(client, "Say", "t1.0.0.bm9uZQ", { timeoutMs: 50 })).rejects.toMatchObject({ code: 4 });
    await expect(submit(client, "Spread", {})).rejects.toThrow(/no unary method Spread/);
  });
});

test("without a majority calls wait, and say why when they give up", async () => {
  const replicas = await startFakeGroup(2);
  const client = intercepted(replicas[0].address);
  await settleOn(client, replicas[0]);
  replicas[0].router.behave = hang;
  const inFlight = invoke(client, "Say", {}, {}, within(1000));
  await until("admitted", () => replicas[0].router.admissions.length === 1);
  replicas[1].kill();
  replicas[0].show({ ready: false });
  const noMajority = { code: status.UNAVAILABLE, details: expect.stringMatching(/no majority/) };
  expect(await inFlight).toMatchObject({ ...noMajority, fate: "unknown" });
  const patient = invoke(client, "Say", {});
  expect(await invoke(client, "Say", {}, {}, within(100))).toMatchObject({ ...noMajority, fate: "not-run" });
  script(replicas[0].router);
  replicas[0].show({ ready: true });
  expect((await patient).code).toBe(0);
});

test("the client follows the members to replicas it was never given", async () => {
  const [a, b, c] = await startFakeGroup(3);
  const members = (...replicas) => replicas.map(({ id, address }) => ({ id, address }));
  for (const replica of [a, b]) replica.show({ replicas: members(a, b), coordinator: "b" });
  const client = intercepted(await freeAddress(), { addresses: [a.address] });
  await settleOn(client, b);
  a.kill();
  for (const replica of [b, c]) replica.show({ replicas: members(b, c), coordinator: "c" });
  await settleOn(client, c);
  b.kill();
  expect((await invoke(client, "Say", {})).code).toBe(0);
});

test("an address that now belongs to another cluster gets no call", async () => {
  const [ours] = await startFakeGroup(1, { cluster: "shop" });
  const [theirs] = await startFakeGroup(1, { cluster: "bank" });
  ours.show({ ready: false, replicas: [{ id: "b", address: theirs.address }] });
  const client = intercepted(ours.address);
  await until("it says so", async () =>
    /cluster "bank"/.test((await invoke(client, "Say", {}, {}, within(200))).details),
  );
  expect(theirs.router.admissions).toEqual([]);
});

test("a replica that is closing finishes its calls and takes no more", async () => {
  const [a, b] = await startFakeGroup(2);
  const client = intercepted(a.address);
  await settleOn(client, a);
  a.interceptor.close();
  await settleOn(client, b);
  await new Promise((resolve) => a.server.tryShutdown(resolve));
  expect((await invoke(client, "Say", {})).code).toBe(0);
});

test("the client wakes after it has rested", async () => {
  const [a] = await startFakeGroup(1);
  const client = intercepted(a.address);
  await invoke(client, "Say", {});
  await sleep(800);
  a.show({ stable: 7000 });
  expect((await invoke(client, "Say", {})).code).toBe(0);
  expect(a.router.admissions).toHaveLength(2);
});

test("more calls than a replica admits are pushed back, and all end well", async () => {
  const [{ address, router }] = await startFakeGroup(1);
  const held = [];
  router.behave = (...call) => {
    if (held.push(call) < LIMITS.callsInFlight) return;
    router.behave = router.echo;
    setImmediate(() => held.map((one) => router.echo(...one)));
  };
  const client = intercepted(address);
  const texts = Array.from({ length: LIMITS.callsInFlight + 500 }, (_, index) => `${index}`);
  const say = (text) => new Promise((resolve) => client.Say({ text }, (error, reply) => resolve(error ?? reply.text)));
  expect(await Promise.all(texts.map(say))).toEqual(texts);
  expect(router.admissions).toHaveLength(texts.length);
});

test("each callback runs in its caller's async context", async () => {
  const [{ address }] = await startFakeGroup(1);
  const client = intercepted(address);
  const storage = new AsyncLocalStorage();
  const seen = (name) => storage.run(name, () => new Promise((done) => client.Say({}, () => done(storage.getStore()))));
  expect(await Promise.all([seen("x"), seen("y")])).toEqual(["x", "y"]);
  storage.disable();
});

test("close cancels open calls and refuses new ones", async () => {
  const [{ address, router }] = await startFakeGroup(1);
  router.behave = hang;
  const client = intercepted(address);
  const open = invoke(client, "Say", {});
  await until("admitted", () => router.admissions.length === 1);
  client.interceptor.close();
  expect(await open).toMatchObject({ code: status.CANCELLED, fate: "unknown" });
  expect(await invoke(client, "Say", {})).toMatchObject({ code: status.CANCELLED, fate: "not-run" });
  await until("withdrawn", () => router.cancelled.length === 1);
});

test("a server that is not a replica gets each call once", async () => {
  const server = new grpc.Server();
  let runs = 0;
  server.addService(Echo.service, { Say: (_call, done) => done({ code: status.UNAVAILABLE, details: `${++runs}` }) });
  const address = await freeAddress();
  await listen(server, address);
  expect(await invoke(intercepted(address), "Say", {})).toMatchObject({ code: status.UNAVAILABLE, details: "1" });
});

test("other interceptors run before it, and cannot be put after it", async () => {
  const [{ address, router }] = await startFakeGroup(1);
  const stamp = (options, next) =>
    new grpc.InterceptingCall(next(options), {
      start(metadata, listener, proceed) {
        metadata.set("stamp", "yes");
        setImmediate(proceed, metadata, listener);
      },
    });
  const ours = clientInterceptor();
  const result = await invoke(connect(address, { interceptors: [stamp, ours] }), "Spread", { text: "x" });
  ours.close();
  expect(result.messages).toMatchObject([{ text: "x" }]);
  expect(router.admissions[0].call.metadata).toEqual([textHeader("stamp", "yes")]);
  const wrong = connect(address, { interceptors: [clientInterceptor(), stamp] });
  expect(() => wrong.Say({}, () => {})).toThrow(/must be the last/);
  expect(() => clientInterceptor({ clientId: "a\nb" })).toThrow(/printable ASCII/);
});
