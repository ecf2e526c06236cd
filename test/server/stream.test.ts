import * as grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { DecodeError, decode, encode } from "../../src/base/codec.js";
import { formatTicket, parseTicket } from "../../src/server/method-handler.js";
import { success } from "../../src/wire/call.js";
import { CONNECT_PATH, clientFrameCodec, serverFrameCodec } from "../../src/wire/frames.js";
import { isLegal, textHeader, toHeaders, toMetadata } from "../../src/wire/metadata.js";
import { intercepted } from "../client/fake-group.js";
import { freeAddress } from "../support/ports.js";
import { sleep, until } from "../support/wait.js";
import { connect, invoke, listen, metadataOf, startServer } from "./fixture.js";

const { status } = grpc;
const same = (data) => data;
const record = (fields) => fc.record(fields, { noNullPrototype: true });
const few = (item) => fc.array(item, { maxLength: 3 });
const maybe = (item) => fc.option(item, { nil: undefined });
const uint = fc.maxSafeNat();
const text = fc.string({ unit: "grapheme", maxLength: 8 });
const bytes = fc.uint8Array({ maxLength: 40 }).map((data) => Buffer.from(data));
const headers = few(record({ key: fc.oneof(text, fc.constantFrom("a", "b-bin")), value: bytes }));
const messages = few(bytes);
const batchedCall = record({
  ...{ tag: uint, method: fc.nat(4), clientId: text, requestId: text, floor: uint, timeoutMs: uint },
  ...{ metadata: headers, messages },
});
const clientFrame = record({ calls: few(batchedCall), cancels: few(uint) });
const outcome = record({ code: uint, details: text, headers, trailers: headers, messages });
const replicas = few(record({ id: text, address: text }));
const serverFrame = record({
  hello: maybe(record({ cluster: text, batching: fc.boolean(), methods: few(text) })),
  view: maybe(record({ ready: fc.boolean(), stable: uint, self: text, coordinator: maybe(text), replicas })),
  replies: few(record({ tag: uint, reply: record({ position: uint, priority: uint, outcome }) })),
});
const damaged = (codec, frame) =>
  fc.tuple(frame, fc.nat(), fc.nat(255)).map(([value, at, byte]) => {
    const data = encode(codec, value);
    data[at % data.length] = byte;
    return data;
  });

describe.each([
  ["client", clientFrameCodec, clientFrame],
  ["server", serverFrameCodec, serverFrame],
])("a %s frame", (_name, codec, frame) => {
  test("comes back as it went, and is a Frame of gateway.proto", () => {
    const { Connect } = loadSync("proto/gateway.proto")["eropsar.v1.Gateway"];
    fc.assert(
      fc.property(frame, (value) => {
        const relayed = Connect.requestSerialize(Connect.requestDeserialize(encode(codec, value)));
        expect(decode(codec, relayed)).toEqual(value);
      }),
    );
  });

  test("that is damaged decodes or throws DecodeError", () => {
    const check = (data) => {
      try {
        decode(codec, data);
      } catch (error) {
        expect(error).toBeInstanceOf(DecodeError);
      }
    };
    fc.assert(fc.property(fc.oneof(bytes, damaged(codec, frame)), check), { numRuns: 1000 });
  });
});

test("a ticket comes back as it went, and other text is no ticket", () => {
  const fields = record({ floor: fc.nat(), messages: fc.nat(), requestId: fc.string({ minLength: 1 }) });
  fc.assert(fc.property(fields, (value) => void expect(parseTicket(formatTicket(value))).toEqual(value)));
  fc.assert(fc.property(fc.string(), (junk) => parseTicket(`t1.x${junk}`) === undefined));
});

test("metadata keeps exactly the headers that gRPC can carry", () => {
  const sorted = (list) => list.toSorted((left, right) => left.key.localeCompare(right.key));
  fc.assert(
    fc.property(
      headers,
      (list) => void expect(sorted(toHeaders(toMetadata(list)))).toEqual(sorted(list.filter(isLegal))),
    ),
  );
});

const SAY = { tag: 1, method: 0, clientId: "", requestId: "", floor: 0, timeoutMs: 1000, metadata: [] };
function openStream(client, version = "1") {
  const stream = client.makeBidiStreamRequest(CONNECT_PATH, same, same, metadataOf({ "eropsar-protocol": version }));
  const replies = [];
  stream.on("data", (data) => replies.push(...decode(serverFrameCodec, data).replies)).on("error", () => {});
  const send = (...calls) => {
    const filled = calls.map((call) => ({ ...SAY, messages: [Buffer.of()], ...call }));
    stream.write(encode(clientFrameCodec, { calls: filled, cancels: [] }));
  };
  return { stream, replies, send, ended: new Promise((resolve) => stream.on("status", resolve)) };
}

test("a batch cannot carry what an ordinary call could not", async () => {
  const { address, router } = await startServer();
  const { send, replies } = openStream(connect(address));
  const cases = [
    [{ method: 3 }, status.UNIMPLEMENTED],
    [{ messages: [] }, status.INVALID_ARGUMENT],
    [{ messages: [Buffer.of(), Buffer.of()] }, status.INVALID_ARGUMENT],
    [{ messages: [Buffer.of(0x12, 0x7f)] }, status.INTERNAL],
    [{ clientId: "a\nb" }, status.INVALID_ARGUMENT],
    [{ requestId: "x".repeat(257) }, status.INVALID_ARGUMENT],
    [{ metadata: [textHeader("Authorization", "secret")] }, status.INVALID_ARGUMENT],
    [{ metadata: [textHeader("big", "x".repeat(17_000))] }, status.RESOURCE_EXHAUSTED],
  ];
  send(...cases.map(([call], tag) => ({ ...call, tag })));
  await until("all are answered", () => replies.length === cases.length);
  expect(replies.map(({ reply }) => reply.outcome.code)).toEqual(cases.map(([, code]) => code));
  expect(router.admissions).toEqual([]);
});

test("a server with interceptors takes no batch, even from a client that ignores its hello", async () => {
  const interceptors = [(_method, call) => new grpc.ServerInterceptingCall(call)];
  const { address, router } = await startServer({ serverOptions: { interceptors } });
  const { send, replies } = openStream(connect(address));
  send({});
  expect((await until("it is answered", () => replies[0])).reply.outcome.code).toBe(status.UNIMPLEMENTED);
  expect(router.admissions).toEqual([]);
});

test("a server's own limit on messages holds for the interceptor too", async () => {
  const { address } = await startServer({ serverOptions: { "grpc.max_receive_message_length": 1000 } });
  const client = intercepted(address);
  const sizes = [900, 2000, 900];
  const results = await Promise.all(sizes.map((size) => invoke(client, "Say", { data: Buffer.alloc(size) })));
  expect(results.map(({ code }) => code)).toEqual([0, status.RESOURCE_EXHAUSTED, 0]);
});

test("garbage ends its own stream, withdraws that stream's calls, and harms nobody else", async () => {
  const { address, router } = await startServer();
  const client = connect(address);
  expect((await openStream(client, "2").ended).code).toBe(status.UNIMPLEMENTED);
  router.behave = () => {};
  for (const spoil of [({ stream }) => stream.write(Buffer.from("junk")), ({ send }) => send({})]) {
    const opened = openStream(client);
    opened.send({});
    spoil(opened);
    expect((await opened.ended).code).toBe(status.INVALID_ARGUMENT);
  }
  expect(router.cancelled).toHaveLength(2);

  router.behave = router.echo;
  for (const data of fc.sample(damaged(clientFrameCodec, clientFrame), 100)) {
    const { stream, ended } = openStream(client);
    stream.end(data);
    await ended;
  }
  expect((await invoke(intercepted(address), "Say", {})).code).toBe(0);
});

test("a client that reads nothing is not read either", async () => {
  const { address, router } = await startServer();
  const outcome = success(Buffer.alloc(512 * 1024));
  router.behave = (_admission, answer) => answer({ position: 1, priority: 5, outcome });
  const { stream, send, replies } = openStream(connect(address));
  stream.pause();
  for (let tag = 0; tag < 100; tag++) send({ tag });
  await sleep(400);
  expect(router.admissions.length).toBeLessThan(50);
  stream.resume();
  await until("all are answered", () => replies.length === 100);
});

test("the client survives garbage from a server", async () => {
  const server = new grpc.Server();
  server.register(CONNECT_PATH, (call) => call.write(Buffer.from("junk")), same, same, "bidi");
  const address = await freeAddress();
  await listen(server, address);
  const client = intercepted(address);
  const details = async () => (await invoke(client, "Say", {}, {}, { deadline: Date.now() + 100 })).details;
  expect(await until("it says so", async () => (await details()).match(/malformed frame.*did not run/))).toBeTruthy();
});
