import * as grpc from "@grpc/grpc-js";
import { pino } from "pino";
import { expect, onTestFinished, test } from "vitest";
import { fetchReply, submit } from "../../dist/index.js";
import { startReplica } from "../../dist/start-replica.js";
import { intercepted } from "../client/fake-group.js";
import { KINDS_SERVICE, Kinds } from "../client/kinds/index.js";
import { newReplica } from "../support/cluster.js";
import { scratchFolder } from "../support/scratch.js";
import { Echo, invoke, listen, metadataOf } from "./fixture.js";

test("a real replica on a user's own server stays behind that server's authentication", async () => {
  const seen = [];
  const authenticate = ({ path }, call) =>
    new grpc.ServerInterceptingCall(call, {
      start: (next) =>
        next({
          onReceiveMetadata(metadata, proceed) {
            if (metadata.get("authorization")[0] === "Bearer right") proceed(metadata);
            else call.sendStatus({ code: grpc.status.UNAUTHENTICATED, details: "who?" });
          },
          onReceiveMessage(message, proceed) {
            seen.push(`${path} ${message.text}`);
            proceed(message);
          },
        }),
    });
  const config = {
    cluster: "own",
    service: KINDS_SERVICE,
    dataDir: scratchFolder(),
    replicas: [await newReplica("a")],
  };
  const replica = await startReplica({ config, id: "a", logger: pino({ enabled: false }) });
  onTestFinished(() => replica.close());
  const server = new grpc.Server({ interceptors: [authenticate] });
  server.addService(Echo.service, { Say: ({ request }, callback) => callback(null, request) });
  replica.addTo(server);
  await listen(server, replica.address);

  const right = { authorization: "Bearer right" };
  const metadata = metadataOf(right);
  const kinds = intercepted(replica.address, {}, undefined, {}, Kinds);
  expect((await invoke(kinds, "Add", { text: "n" }, right)).messages).toMatchObject([{ count: 1 }]);
  const ticket = await submit(kinds, "Add", { text: "n" }, { metadata });
  const refused = { code: grpc.status.UNAUTHENTICATED, details: "who?" };
  expect(await invoke(kinds, "Add", { text: "n" })).toMatchObject(refused);
  await expect(submit(kinds, "Add", { text: "n" })).rejects.toMatchObject(refused);
  await expect(fetchReply(kinds, "Add", ticket)).rejects.toMatchObject(refused);
  expect(await fetchReply(kinds, "Add", ticket, { metadata })).toMatchObject({ count: 2 });
  expect((await invoke(kinds, "Total", { text: "n" }, right)).messages).toMatchObject([{ count: 2 }]);
  expect((await invoke(intercepted(replica.address), "Say", { text: "beside" }, right)).code).toBe(0);
  expect(seen).toEqual([
    ...["/kinds.Kinds/Add n", "/kinds.Kinds/Add n", "/kinds.Kinds/Add ", "/kinds.Kinds/Total n"],
    "/edge.Echo/Say beside",
  ]);
});
