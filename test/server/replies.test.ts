import * as grpc from "@grpc/grpc-js";
import { pino } from "pino";
import { describe, expect, onTestFinished, test } from "vitest";
import { createIdentify } from "../../src/server/identity.js";
import { addServices } from "../../src/server/interceptor.js";
import { textHeader } from "../../src/wire/metadata.js";
import { freeAddress } from "../support/ports.js";
import { connect, Echo, FakeRouter, invoke, listen, metadataOf, methods, startServer } from "./fixture.js";

// The servers run in this process, so whatever would end a replica fails the run as an uncaught exception.

const { status } = grpc;
const NOTE = { text: "hi" };
const SOON = () => ({ deadline: Date.now() + 20_000 });
const twice = { etag: ["a", "b"], "x-tag": ["c", "d"] };
const joined = { etag: ["a, b"], "x-tag": ["c, d"] };
const crowd = Object.fromEntries(Array.from({ length: 5000 }, (_, index) => [`k${index}`, ""]));
const transport = { "grpc-status": "0", "grpc-message": "%", "content-length": "1", connection: "close", te: "x" };
const tooLarge = { code: status.INTERNAL, details: expect.stringMatching(/reply cannot be sent.*metadata/) };

/** What is answered, and what the caller must get. */
const REPLIES = [
  ["a single-valued trailer twice", { trailers: twice }, { code: 0, trailers: joined }],
  ["a single-valued header twice", { headers: twice }, { code: 0, headers: joined }],
  ["the same with an error", { code: 5, details: "no", trailers: twice }, { code: 5, trailers: joined }],
  ["the transport's own keys", { code: 5, details: "no", headers: transport, trailers: transport }, { details: "no" }],
  ["half of a character", { code: 5, details: "cut \ud83d" }, { code: 5, details: "cut \ufffd" }],
  ["the same after headers", { code: 5, details: "\ud83d", headers: { a: "b" } }, { code: 5, details: "\ufffd" }],
  ["long details", { code: 5, details: "€".repeat(50_000) }, { code: 5, details: "€".repeat(4096) }],
  ["more trailers than a frame holds", { trailers: crowd }, tooLarge],
  ["more headers than a frame holds", { headers: crowd }, tooLarge],
];

describe.each(["Say", "Spread"])("the reply of %s", (name) => {
  test.each(REPLIES)("is sent from a handler or a sidecar with %s", async (_what, reply, expected) => {
    const { address, router } = await startServer();
    const { code = 0, details = "" } = reply;
    const [headers, trailers] = [reply.headers, reply.trailers].map((entries = {}) =>
      Object.entries(entries).flatMap(([key, values]) => [values].flat().map((value) => textHeader(key, value))),
    );
    router.behave = ({ call }, answer) => {
      const outcome = { code, details, headers, trailers, messages: code === 0 ? call.messages : [] };
      setImmediate(answer, { position: 1, priority: 5, outcome });
    };
    expect(await invoke(connect(address), name, NOTE, {}, SOON())).toMatchObject(expected);
  });

  test.each(REPLIES)("is sent from a local method with %s", async (_what, reply, expected) => {
    const { code, details, headers } = reply;
    const metadata = metadataOf(reply.trailers);
    const result = await answeredLocally(name, (call, callback) => {
      if (headers) call.sendMetadata(metadataOf(headers));
      if (callback) callback(code ? { code, details } : null, NOTE, metadata);
      else if (code) call.emit("error", { code, details, metadata });
      else call.write(NOTE, () => call.end(metadata));
    });
    expect(result).toMatchObject(expected);
  });
});

test.each([
  ["an error that is text", "Say", (_call, callback) => callback("no"), { code: 2, details: "no" }],
  ["a message that is no text", "Say", (_call, callback) => callback({ message: Object.create(null) }), { code: 2 }],
  ["trailers that are no Metadata", "Say", (_call, callback) => callback(null, NOTE, { a: "b" }), { code: 0 }],
  ["an error with such trailers", "Say", (_call, callback) => callback({ code: 5, metadata: {} }), { code: 5 }],
  ["a code that gRPC lacks", "Say", (_call, callback) => callback({ code: -1e30, details: "no" }), { code: 2 }],
  ["two answers", "Say", (_call, callback) => [callback(null, NOTE), callback(new Error("no"))], { code: 0 }],
  ["headers that are no Metadata", "Spread", (call) => [call.sendMetadata({ a: "b" }), call.end()], { code: 0 }],
  ["an end with no Metadata", "Spread", (call) => call.end(NOTE), { code: 0 }],
  ["a stream's error that is text", "Spread", (call) => call.emit("error", "no"), { code: 2, details: "no" }],
  ["a message that is null", "Spread", (call) => call.write(null), { code: status.INTERNAL }],
])("a local method may answer with %s", async (_what, name, answer, expected) => {
  expect(await answeredLocally(name, answer)).toMatchObject(expected);
});

/** The answer comes from a timer, where nobody catches what it throws. */
async function answeredLocally(name, answer) {
  const { path } = Echo.service[name];
  const local = (call, callback) => void setImmediate(answer, call, callback);
  const [server, address] = [new grpc.Server(), await freeAddress()];
  const interceptor = addServices(server, {
    router: new FakeRouter(),
    methods: methods.map((method) => (method.path === path ? { ...method, local } : method)),
    identify: createIdentify(),
    logger: pino({ enabled: false }),
  });
  onTestFinished(() => interceptor.close());
  await listen(server, address);
  return invoke(connect(address), name, NOTE, {}, SOON());
}
