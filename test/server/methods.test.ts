import http2 from "node:http2";
import { createConnection } from "node:net";
import * as grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { describe, expect, test } from "vitest";
import { LIMITS } from "../../src/base/limits.js";
import { addServices } from "../../src/server/interceptor.js";
import { failure } from "../../src/wire/call.js";
import { sleep, until } from "../support/wait.js";
import { connect, invoke, metadataOf, methods, startServer } from "./fixture.js";

const { status } = grpc;
const passive = (_method, call) => new grpc.ServerInterceptingCall(call);

describe.each([
  ["raw", {}],
  ["intercepted", { interceptors: [passive] }],
])("a stock client on a %s server", (_name, serverOptions) => {
  async function start() {
    const interceptor = await startServer({ serverOptions });
    return { ...interceptor, client: connect(interceptor.address) };
  }

  test("the log gets the user's metadata, and no credential or transport header", async () => {
    const { client, router } = await start();
    const sent = {
      authorization: "Bearer secret",
      cookie: "session=secret",
      "eropsar-client-id": "till",
      "eropsar-request-id": "r1",
      "eropsar-floor": "7",
      traceparent: "00-ab-cd-01",
      "blob-bin": Buffer.of(0, 255),
    };
    const result = await invoke(client, "Say", { text: "hi" }, sent, { deadline: Date.now() + 20_000 });
    expect(result).toMatchObject({ code: 0, messages: [{ text: "hi" }] });
    expect(result.trailers).toMatchObject({ "eropsar-position": ["11"], "eropsar-priority": ["5"] });
    const [{ call, clientId, timeoutMs }] = router.admissions;
    expect([clientId, call.method, call.requestId, call.floor]).toEqual(["till", "/edge.Echo/Say", "r1", 7]);
    expect(timeoutMs).toBeLessThanOrEqual(20_000);
    expect(call.metadata).toEqual([
      { key: "traceparent", value: Buffer.from("00-ab-cd-01") },
      { key: "blob-bin", value: Buffer.of(0, 255) },
    ]);
    expect(router.cancelled).toEqual([]);
  });

  test("streams are replicated whole, and messages may come before an error", async () => {
    const { client, router } = await start();
    await invoke(client, "Gather", [{ text: "a" }, {}, { text: "c" }]);
    expect(router.admissions[0].call.messages).toHaveLength(3);
    router.behave = ({ call: { messages } }, answer) => {
      const header = (key) => [{ key, value: Buffer.from("v") }];
      const outcome = { ...failure(9, "ünï 100%", header("t")), headers: header("h") };
      answer({ position: 3, priority: 1, outcome: { ...outcome, messages: [...messages, ...messages] } });
    };
    expect(await invoke(client, "Spread", { text: "x" })).toMatchObject({
      code: 9,
      details: "ünï 100%",
      headers: { h: ["v"] },
      trailers: { t: ["v"], "eropsar-position": ["3"] },
      messages: [{ text: "x" }, { text: "x" }],
    });
  });

  test("local methods never reach the router", async () => {
    const { client, router, address } = await start();
    expect((await invoke(client, "Where", {})).messages).toMatchObject([{ text: address }]);
    expect((await invoke(client, "Chat", [{ text: "a" }, { text: "b" }])).messages).toHaveLength(2);
    expect(router.admissions).toEqual([]);
  });

  test("a caller who leaves cancels the call", async () => {
    const { client, router } = await start();
    router.behave = () => {};
    const call = client.Say({}, () => {});
    await until("admitted", () => router.admissions.length === 1);
    call.cancel();
    await until("cancelled", () => router.cancelled.length === 1);
  });

  test("a client stream whose connection breaks is never ordered", async () => {
    const { client, router, address } = await start();
    for (let round = 0; round < 10; round++) {
      const socket = createConnection(Number(address.split(":")[1]), "127.0.0.1");
      const session = http2.connect(`http://${address}`, { createConnection: () => socket }).on("error", () => {});
      const headers = { ":method": "POST", ":path": "/edge.Echo/Gather", "content-type": "application/grpc" };
      const stream = session.request(headers).on("error", () => {});
      await new Promise((resolve) => stream.write(Buffer.alloc(5), resolve));
      await sleep(round);
      socket.destroy();
    }
    await invoke(client, "Say", {});
    await invoke(client, "Say", {});
    expect(router.admissions.map(({ call }) => call.method)).toEqual(["/edge.Echo/Say", "/edge.Echo/Say"]);
  });

  test("bad input is refused before it is ordered", async () => {
    const { client, router } = await start();
    const long = "x".repeat(LIMITS.idBytes + 1);
    const mebibyte = { data: Buffer.alloc(1024 * 1024) };
    const refusals = [
      [await invoke(client, "Say", {}, { "eropsar-request-id": long }), status.INVALID_ARGUMENT, /request-id is long/],
      [await invoke(client, "Say", {}, { "eropsar-client-id": long }), status.INVALID_ARGUMENT, /client id is long/],
      [await invoke(client, "Say", {}, { "eropsar-floor": "-1" }), status.INVALID_ARGUMENT, /whole number/],
      [await invoke(client, "Say", {}, { "eropsar-submit": "no" }), status.INVALID_ARGUMENT, /must be "true"/],
      [await invoke(client, "Say", {}, { "eropsar-ticket": "junk" }), status.INVALID_ARGUMENT, /not a ticket/],
      [await invoke(client, "Say", {}, { big: "x".repeat(17_000) }), status.RESOURCE_EXHAUSTED, /metadata is larger/],
      [await invoke(client, "Gather", Array(4).fill(mebibyte)), status.RESOURCE_EXHAUSTED, /request is larger/],
    ];
    for (const [result, code, details] of refusals) {
      expect(result).toMatchObject({ code, details: expect.stringMatching(details), fate: "not-run" });
    }
    const same = (data) => data;
    const raw = (path, data) => new Promise((resolve) => client.makeUnaryRequest(path, same, same, data, resolve));
    expect((await raw("/edge.Echo/Say", Buffer.of(0x12, 0x7f))).code).toBe(status.INTERNAL);
    expect((await raw("/edge.Echo/Nothing", Buffer.of())).code).toBe(status.UNIMPLEMENTED);
    expect(router.admissions).toEqual([]);
  });

  test("submit gives a ticket, and fetch looks under the fetcher's own id", async () => {
    const { client, router } = await start();
    const submitted = await invoke(client, "Say", { text: "later" }, { "eropsar-submit": "true" });
    expect(submitted).toMatchObject({ code: 0, messages: [{ text: "" }] });
    const entries = { "eropsar-ticket": submitted.trailers["eropsar-ticket"], "eropsar-client-id": "other" };
    expect((await invoke(client, "Say", {}, entries)).messages).toMatchObject([{ text: "later" }]);
    expect(router.fetches).toMatchObject([{ clientId: "other", floor: 10 }]);
    expect(router.admissions).toHaveLength(1);
  });

  test("Discover describes the group", async () => {
    const { address } = await start();
    const { Gateway } = grpc.loadPackageDefinition(loadSync("proto/gateway.proto", { longs: Number })).eropsar.v1;
    expect((await invoke(connect(address, {}, undefined, Gateway), "Discover", {})).messages).toEqual([
      { self: "a", ready: true, coordinator: "a", stable: 10, replicas: [{ id: "a", address }] },
    ]);
  });
});

test("bytes in flight are bounded, and given back", async () => {
  const { address, router } = await startServer();
  const client = connect(address);
  const waiting = [];
  router.behave = (_admission, answer) => waiting.push(answer);
  const request = { data: Buffer.alloc(LIMITS.requestBytes - 1024) };
  const room = LIMITS.bytesInFlight / LIMITS.requestBytes;
  for (let count = 0; count < room; count++) client.Say(request, metadataOf(), () => {});
  await until("the replica is full", () => waiting.length === room);
  const refused = await invoke(client, "Say", request);
  expect(refused).toMatchObject({ code: status.RESOURCE_EXHAUSTED, trailers: { "grpc-retry-pushback-ms": ["100"] } });
  waiting[0]({ position: 1, priority: 5, outcome: failure(2, "done") });
  router.behave = router.echo;
  expect((await invoke(client, "Say", request)).code).toBe(0);
});

test("a bidirectional method must be local", () => {
  const replicated = methods.map((method) => ({ ...method, local: undefined }));
  expect(() => addServices(new grpc.Server(), { methods: replicated })).toThrow(/Chat streams both ways/);
});
