import { readFileSync } from "node:fs";
import { Metadata, Server, ServerCredentials, status } from "@grpc/grpc-js";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { LIMITS } from "../../src/base/limits.js";
import { packagePath } from "../../src/base/package-path.js";
import { LINK_PATH, Link } from "../../src/transport/link.js";
import { listen } from "../../src/transport/listen.js";
import { asBytes } from "../../src/wire/rpc.js";
import { Cluster, call, newReplica } from "../support/cluster.js";
import { freeAddress } from "../support/ports.js";
import { until } from "../support/wait.js";
import { linesOf, MiB, ODD_LEDGER } from "./support.js";

let cluster: Cluster;

beforeAll(async () => {
  cluster = await Cluster.create({ size: 1, service: ODD_LEDGER, queue: { requests: 8, perClient: 4 } });
  cluster.start("a");
  await cluster.ready();
});
afterAll(() => cluster.stop());

const refused = (code, details) => ({ code, details: expect.stringMatching(details) });

test.each(["plainClient", "client"])(
  "a call at a size limit runs, and one past it has no effect (%s)",
  async (kind) => {
    const client = kind === "client" ? cluster.client() : cluster.plainClient("a");
    const before = (await linesOf(client)).length;
    const { requestBytes, replyBytes, metadataBytes, idBytes } = LIMITS;
    const exhausted = (limit) => refused(status.RESOURCE_EXHAUSTED, `${limit}`);
    const cases = [
      [(over) => [{ text: "unkept", padding: Buffer.alloc(requestBytes - 13 + over) }], exhausted(requestBytes)],
      [(over) => [{ text: `verbose ${replyBytes - 7 + over}` }], exhausted(replyBytes)],
      [(over) => [{}, { headers: { note: "x".repeat(metadataBytes - 512 + 512 * over) } }], exhausted(metadataBytes)],
      [(over) => [{}, { clientId: "c".repeat(idBytes + over) }], refused(status.INVALID_ARGUMENT, `${idBytes}`)],
      [
        (over) => [{}, { requestId: kind.padEnd(idBytes + over).replaceAll(" ", "r") }],
        refused(status.INVALID_ARGUMENT, `${idBytes}`),
      ],
    ];
    for (const [make, refusal] of cases) {
      await call(client, "Append", ...make(0));
      await expect(call(client, "Append", ...make(1))).rejects.toMatchObject(refusal);
    }
    expect(await linesOf(client)).toHaveLength(before + cases.length);
  },
);

test("a full queue refuses at once, and one client gets only its share of it", async () => {
  const client = cluster.plainClient("a");
  const refusals = [];
  const calls = [];
  const send = (clientId, count) => {
    for (let sent = 0; sent < count; sent++) {
      const pending = client.Append(
        { workMs: 60_000 },
        Metadata.fromHttp2Headers({ "eropsar-client-id": clientId }),
        (error) => refusals.push(error),
      );
      calls.push(pending);
    }
  };
  send("greedy", 6);
  await until("its excess is refused", () => refusals.length === 2);
  send("second", 4);
  send("third", 1);
  await until("the queue's excess is refused", () => refusals.length === 3);
  const [share, full] = [/whole share of the queue/, /queue is full/].map((why) =>
    refused(status.RESOURCE_EXHAUSTED, why),
  );
  expect(refusals).toMatchObject([share, share, full]);
  for (const pending of calls) pending.cancel();
});

test("a group takes no more members than its limit", async () => {
  const add = async (id) => cluster.admin.call(cluster.replica("a"), "AddMember", await newReplica(id));
  for (let count = 1; count < LIMITS.members; count++) await add(`m${count}`);
  await expect(add("extra")).rejects.toThrow(`at most ${LIMITS.members} members`);
});

test("a peer that reads nothing is dropped once its queue is full", async () => {
  const server = new Server();
  onTestFinished(() => server.forceShutdown());
  server.register(LINK_PATH, (stream) => stream.write(Buffer.alloc(0)), asBytes, asBytes, "bidi");
  const address = await freeAddress();
  await listen(server, address, ServerCredentials.createInsecure());
  const failures = [];
  const events = { addresses: () => [address], connected() {}, failed: (reason) => failures.push(reason) };
  const link = new Link({ cluster: "test", id: "a", peerAddress: await freeAddress() }, "b", events);
  onTestFinished(() => link.close());
  await until("the link is up", () => link.open);
  const message = Buffer.alloc(MiB);
  let sent = 0;
  for (; link.open && sent < 2 * LIMITS.peerQueueBytes; sent += MiB) {
    link.send(message);
    await new Promise(setImmediate);
  }
  expect(sent).toBeGreaterThan(LIMITS.peerQueueBytes);
  expect(failures.at(-1)).toBe(`it left more than ${LIMITS.peerQueueBytes} bytes unread`);
});

test("the table in the manual has the product's figures", () => {
  const page = readFileSync(packagePath("docs/reference/limits.md"), "utf8");
  const figureOf = (name) => {
    const [, digits, unit] = new RegExp(`^\\| ${name} +\\| ([\\d,]+) ?(KiB|MiB)?`, "m").exec(page);
    return Number(digits.replaceAll(",", "")) * ({ KiB: 1024, MiB }[unit] ?? 1);
  };
  expect(LIMITS).toMatchObject({
    requestBytes: figureOf("Request"),
    replyBytes: figureOf("Reply"),
    metadataBytes: figureOf("Metadata"),
    idBytes: figureOf("Client id, request id"),
    callsInFlight: figureOf("Calls in flight"),
    bytesInFlight: figureOf("Request bytes in flight"),
    peerQueueBytes: figureOf("Bytes queued for a peer"),
    storedReplies: figureOf("Stored replies"),
    storedReplyBytes: figureOf("Bytes of stored replies"),
    members: figureOf("Members"),
  });
});
