// The application has a copy of grpc-js of its own: the oldest release that the manual names.
import { execFile } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { Metadata as OurMetadata } from "@grpc/grpc-js";
import * as grpc from "grpc-js-oldest";
import { pino } from "pino";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { clientInterceptor, fetchReply, startReplica, submit } from "../../dist/index.js";
import { Authority } from "../../src/transport/certificates.js";
import { connect, listen, Echo as OurEcho } from "../server/fixture.js";
import { newReplica } from "../support/cluster.js";
import { scratchFolder } from "../support/scratch.js";
import { until } from "../support/wait.js";
import { intercepted, startFakeGroup } from "./fake-group.js";

const Echo = grpc.makeClientConstructor(OurEcho.service, "Echo");

function metadataOf(entries) {
  const metadata = new grpc.Metadata();
  for (const [key, value] of Object.entries(entries)) metadata.set(key, value);
  return metadata;
}

function say(client, text, metadata = new grpc.Metadata(), method = "Say") {
  return new Promise((done) => {
    const seen = {};
    client[method]({ text }, metadata, (error, reply) => Object.assign(seen, { error, reply }))
      .on("metadata", (headers) => Object.assign(seen, { headers }))
      .on("status", ({ metadata: trailers }) => done({ ...seen, trailers }));
  });
}

test("it is another copy, and the manual names its release", () => {
  expect(grpc.Metadata).not.toBe(OurMetadata);
  const { version } = JSON.parse(readFileSync("node_modules/grpc-js-oldest/package.json", "utf8"));
  expect(readFileSync("docs/guides/install.md", "utf8")).toContain(`grpc-js ${version} `);
});

test("its client fails over, forwards local methods, and submits and fetches", async () => {
  const [a, b] = await startFakeGroup(2);
  const client = intercepted(a.address, { clientId: "till" }, grpc.credentials.createInsecure(), {}, Echo);
  expect((await say(client, "", undefined, "Where")).reply.text).toMatch(/^127\.0\.0\.1:/);

  for (const metadata of [undefined, metadataOf({ "x-own": "yes" }), new OurMetadata()]) {
    const ticket = await submit(client, "Say", { text: "later" }, { metadata });
    expect(await fetchReply(client, "Say", ticket, { metadata })).toMatchObject({ text: "later" });
  }
  const sent = [a, b].flatMap(({ router }) => router.admissions).flatMap(({ call }) => call.metadata);
  expect(sent.map(({ key }) => key)).toEqual(["x-own"]);

  a.kill();
  expect((await say(client, "after")).reply.text).toBe("after");
  expect(b.router.admissions.at(-1).clientId).toBe("till");
});

test("an interceptor of its client that would never run is still noticed", async () => {
  const after = (options, next) => new grpc.InterceptingCall(next(options));
  const options = { interceptors: [clientInterceptor(), after] };
  const client = connect((await startFakeGroup(1))[0].address, options, grpc.credentials.createInsecure(), Echo);
  await expect(say(client, "")).rejects.toThrow("must be the last");
});

let certs: string;
const pem = (name) => join(certs, name);
const read = (name) => readFileSync(pem(name));
beforeAll(() => {
  certs = mkdtempSync(join(tmpdir(), "eropsar-"));
  const authority = new Authority(certs);
  authority.issue({ name: "a", commonName: "eropsar-replica-a", hosts: ["127.0.0.1"] });
  authority.issue({ name: "till", commonName: "till", hosts: [] });
  return () => rmSync(certs, { recursive: true });
});

test.each([
  ["plain", []],
  ["intercepted", [(_method, call) => new grpc.ServerInterceptingCall(call)]],
])("its %s server knows callers by their certificates, and its Metadata goes both ways", async (_, interceptors) => {
  const self = await newReplica("a");
  const server = new grpc.Server({ interceptors });
  const Say = (call, callback) => {
    call.sendMetadata(metadataOf({ "x-caller": call.context.clientId }));
    const metadata = metadataOf({ "x-bin": Buffer.of(0, 255) });
    if (call.request.text === "fail") callback({ code: grpc.status.NOT_FOUND, details: "gone", metadata });
    else callback(null, call.request, metadata);
  };
  const service = { proto: resolve("test/server/echo.proto"), services: () => ({ "edge.Echo": { Say } }) };
  const config = { cluster: "own", dataDir: scratchFolder(), replicas: [self], identity: { from: "certificate" } };
  const tls = { ca: pem("ca.pem"), cert: pem("a.pem"), key: pem("a.key") };
  const replica = await startReplica({
    config: { ...config, tls },
    id: "a",
    service,
    logger: pino({ enabled: false }),
  });
  onTestFinished(() => replica.close());
  replica.addTo(server);
  const pair = { cert_chain: read("a.pem"), private_key: read("a.key") };
  await listen(server, self.address, grpc.ServerCredentials.createSsl(read("ca.pem"), [pair], true));
  await until("the replica is ready", () => replica.ready);

  const credentials = grpc.credentials.createSsl(read("ca.pem"), read("till.key"), read("till.pem"));
  const client = intercepted(self.address, {}, credentials, {}, Echo);
  for (const text of ["fine", "fail"]) {
    const { error, reply, headers, trailers } = await say(client, text);
    expect(reply?.text ?? error.details).toBe(text === "fine" ? "fine" : "gone");
    expect([headers.get("x-caller"), trailers.get("x-bin")]).toEqual([["till"], [Buffer.of(0, 255)]]);
    for (const metadata of [headers, trailers]) expect(metadata).toBeInstanceOf(grpc.Metadata);
  }
  const { error } = await say(client, "", metadataOf({ "eropsar-client-id": "another" }));
  expect(error.code).toBe(grpc.status.PERMISSION_DENIED);
});

const PROGRAM = `
import * as grpc from "grpc-js-oldest";
import { clientInterceptor, fetchReply, type Replica, submit } from "${resolve("dist/index.js")}";
import { interceptChannel } from "${resolve("dist/client/index.js")}";

type Done = (error: grpc.ServiceError | null, reply: { count: number }) => void;
declare const Shop: new (...args: ConstructorParameters<typeof grpc.Client>) => grpc.Client & {
  buy(request: { item: string }, metadata: grpc.Metadata, options: grpc.CallOptions, done: Done): grpc.ClientUnaryCall;
};
declare const replica: Replica;

const credentials = grpc.credentials.createInsecure();
const shop = new Shop("", credentials, { interceptors: [clientInterceptor({ credentials })] });
const options = { metadata: new grpc.Metadata(), credentials: grpc.credentials.createEmpty() };
export const count: number = (await fetchReply(shop, "buy", await submit(shop, "buy", { item: "" }, options))).count;
export const channel: grpc.Channel = interceptChannel(new grpc.Channel("", credentials, {}));
replica.addTo(new grpc.Server());
// @ts-expect-error: the request keeps its type
await submit(shop, "buy", { item: 1 });
// @ts-expect-error: and a client is no server
replica.addTo(shop);
`;

test("its types fit ours", async () => {
  const compilerOptions = { strict: true, module: "NodeNext", types: ["node"], skipLibCheck: true, noEmit: true };
  const folder = scratchFolder({ "main.mts": PROGRAM, "tsconfig.json": JSON.stringify({ compilerOptions }) });
  symlinkSync(resolve("node_modules"), join(folder, "node_modules"));
  const checked = await promisify(execFile)("node_modules/.bin/tsc", ["-p", folder]).catch((error) => error);
  expect(checked.stdout).toBe("");
});
