import { createChannel, createClient, Metadata, Status } from "nice-grpc";
import { expect, onTestFinished, test } from "vitest";
import { interceptChannel } from "../../src/client/index.js";
import { startCluster } from "../support/cluster.js";
import { until } from "../support/wait.js";
import { KINDS_SERVICE, Kinds } from "./kinds/index.js";

const collect = async (replies) => {
  const all = [];
  for await (const reply of replies) all.push(reply);
  return all;
};
async function* stream(...texts) {
  for (const text of texts) yield { text };
}

test("a nice-grpc client makes every kind of call, and each runs once while replicas are killed", async () => {
  const cluster = await startCluster({ service: KINDS_SERVICE });
  const first = await cluster.coordinator();
  const channel = interceptChannel(createChannel(cluster.replica(first).address), { clientId: "till" });
  onTestFinished(() => channel.close());
  const kinds = createClient(Kinds.service, channel);

  let trailers: Metadata;
  const options = { metadata: Metadata({ "x-a": "1" }), onTrailer: (given) => (trailers = given) };
  expect(await kinds.Echo({ text: "one" }, options)).toMatchObject({ text: "one" });
  expect([trailers.get("trailer-x-a"), trailers.has("eropsar-position")]).toEqual(["1", true]);
  expect(await kinds.Gather(stream("a", "b"))).toMatchObject({ text: "a,b" });
  expect(await collect(kinds.Spread({ count: 50 }))).toHaveLength(50);
  expect(await collect(kinds.Chat(stream("a", "b")))).toMatchObject([{ text: "a" }, { text: "b" }]);
  const failed = kinds.Echo({ failWith: Status.NOT_FOUND, text: "gone" });
  await expect(failed).rejects.toMatchObject({ code: Status.NOT_FOUND, details: "gone" });
  const aborted = kinds.Echo({ waitMs: 200 }, { signal: AbortSignal.timeout(1) });
  await expect(aborted).rejects.toThrow(/abort/i);

  const counts = [];
  const add = async () => counts.push((await kinds.Add({ text: "n", waitMs: 20 })).count);
  const calls = Promise.all(Array.from({ length: 60 }, add));
  await until("some calls are answered", () => counts.length > 0);
  await cluster.kill(first);
  await calls;
  await add();
  expect(counts.toSorted((a, b) => a - b)).toEqual(Array.from({ length: 61 }, (_, index) => index + 1));
  expect(await kinds.Total({ text: "n" })).toMatchObject({ count: 61 });

  channel.close();
  await expect(add()).rejects.toMatchObject({ code: Status.CANCELLED });
});

test("what is no channel is refused by name", () => {
  expect(() => interceptChannel("127.0.0.1:7001")).toThrow("takes a grpc-js channel");
});
