import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { Client, credentials, status } from "@grpc/grpc-js";
import fc from "fast-check";
import { afterAll, beforeAll, expect, test } from "vitest";
import { encode } from "../../src/base/codec.js";
import { peerMessageCodec } from "../../src/driver/peer-message.js";
import { greeting } from "../../src/transport/handshake.js";
import { LINK_PATH } from "../../src/transport/link.js";
import { SNAPSHOT_PATH } from "../../src/transport/snapshot-stream.js";
import { adminDefinition } from "../../src/wire/admin.js";
import { asBytes } from "../../src/wire/rpc.js";
import { expectEqualStates, linesOf } from "../replica/support.js";
import * as any from "../storage/arbitraries.js";
import { Cluster, call, eropsar } from "../support/cluster.js";
import { freeAddress } from "../support/ports.js";

const SECRETS = { till: "secret-of-the-till", bot: "secret-of-the-bot", admin: "secret-of-the-operator" };
const bearing = (token, options) => ({ headers: { authorization: `Bearer ${token}` }, ...options });
const samples = (arbitrary, numRuns) => fc.sample(arbitrary, { numRuns, seed: 1 });
let cluster: Cluster;

beforeAll(async () => {
  cluster = await Cluster.create();
  writeFileSync(join(cluster.folder, "tokens"), `till: ${SECRETS.till}\nbot: ${SECRETS.bot}\n`);
  writeFileSync(join(cluster.folder, "admin"), SECRETS.admin);
  cluster.configure({ identity: { from: "token", tokensFile: "tokens" }, adminTokenFile: "admin", logLevel: "trace" });
  for (const id of cluster.ids) cluster.start(id);
  await cluster.ready();
  await cluster.setPriorities({ till: 1 });
});
afterAll(() => cluster.stop());

test("a wrong token gets nowhere, and a right one only where it belongs", async () => {
  const client = cluster.plainClient("a");
  const order = (token, options) => call(client, "Append", {}, bearing(token, { requestId: "1", ...options }));
  expect(await order(SECRETS.till)).toMatchObject({ count: 1, trailers: { "eropsar-priority": "1" } });
  expect(await order(SECRETS.bot)).toMatchObject({ count: 2, trailers: { "eropsar-priority": "5" } });
  await expect(order(SECRETS.bot, { clientId: "till" })).rejects.toMatchObject({ code: status.PERMISSION_DENIED });
  await expect(order("secret-of-nobody")).rejects.toMatchObject({ code: status.UNAUTHENTICATED });
  await expect(order(SECRETS.admin)).rejects.toMatchObject({ code: status.UNAUTHENTICATED });

  const file = join(cluster.folder, "borrowed");
  writeFileSync(file, SECRETS.till);
  const env = { ...process.env, EROPSAR_ADMIN_TOKEN_FILE: file };
  const removal = await eropsar(["member", "remove", "c", "--config", cluster.configFile], { env });
  expect(removal).toMatchObject({ code: 1, stderr: expect.stringContaining("the admin token is missing or wrong") });
  expect(removal.stderr).not.toContain("secret-of");
  expect((await cluster.status("a")).members).toHaveLength(3);
});

test("garbage on the peer and admin port crashes nothing and changes nothing", async () => {
  const { peerAddress } = cluster.replica("a");
  for (const [index, data] of samples(any.bytes, 30).entries()) {
    const socket = connect(Number(peerAddress.split(":")[1]), "127.0.0.1").on("error", () => {});
    const preface = Buffer.from(index % 2 ? "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" : "");
    await new Promise((resolve) => socket.resume().end(Buffer.concat([preface, data]), resolve));
    socket.destroy();
  }

  const client = new Client(peerAddress, credentials.createInsecure());
  cluster.clients.push(client);
  const send = async (path, metadata, frame) => {
    const stream = client.makeBidiStreamRequest(path, asBytes, asBytes, metadata, { deadline: Date.now() + 20_000 });
    stream.on("error", () => {}).resume();
    stream.end(frame);
    return new Promise((resolve) => stream.on("status", ({ code }) => resolve(code)));
  };
  const stranger = greeting({ cluster: "test", id: "stranger", peerAddress: await freeAddress() }, "a");
  const encoded = any.peerMessage.map((message) => encode(peerMessageCodec, message));
  const codes = new Set();
  for (const frame of samples(fc.oneof(any.bytes, encoded, any.damaged(encoded)), 300)) {
    codes.add(await send(LINK_PATH, stranger, frame));
  }
  expect(codes).toEqual(new Set([status.OK, status.ABORTED]));
  for (const frame of [Buffer.of(0, 0), ...samples(any.bytes, 20)]) {
    expect(await send(SNAPSHOT_PATH, stranger, frame)).toBe(status.UNAVAILABLE);
  }

  const operator = cluster.admin.connect(cluster.replica("a"));
  operator.client.close();
  const { GetPriorities, AddMember, RemoveMember, Status } = adminDefinition();
  for (const frame of samples(any.bytes, 20)) {
    for (const { path } of Object.values(adminDefinition())) expect(await send(path, stranger, frame)).not.toBe(0);
    for (const { path } of [GetPriorities, Status]) await send(path, operator.metadata, frame);
    for (const { path } of [AddMember, RemoveMember]) expect(await send(path, operator.metadata, frame)).not.toBe(0);
  }

  await cluster.ready();
  expect((await cluster.status("a")).round).toBeLessThan(1000);
  expect((await call(cluster.plainClient("a"), "Append", {}, bearing(SECRETS.till))).count).toBe(3);
  await expectEqualStates(cluster);
  expect(cluster.log("a")).not.toMatch(/"level":60|will not vote/);
});

test("no token is in any log or data file", async () => {
  await expect(call(cluster.plainClient("b"), "Fail", {}, bearing(SECRETS.bot))).rejects.toThrow();
  await expect(linesOf(cluster.plainClient("b"))).rejects.toMatchObject({ code: status.UNAUTHENTICATED });
  for (const id of cluster.ids) {
    await cluster.kill(id);
    expect(cluster.log(id)).not.toContain("secret-of");
    expect(statSync(cluster.dataOf(id)).mode & 0o777).toBe(0o700);
    const files = readdirSync(cluster.dataOf(id), { withFileTypes: true }).filter((entry) => entry.isFile());
    const contents = Buffer.concat(files.map(({ name }) => readFileSync(cluster.dataOf(id, name))));
    expect([contents.includes("/test.Ledger/Append"), contents.includes("secret-of")]).toEqual([true, false]);
  }
});
