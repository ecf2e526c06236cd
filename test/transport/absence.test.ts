import { once } from "node:events";
import { createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { call, STEADY } from "../support/cluster.js";
import { sharedCluster } from "../support/shared-cluster.js";
import { sleep, until } from "../support/wait.js";
import { startWriters } from "../support/writers.js";

const cluster = await sharedCluster(STEADY);

async function roles() {
  await cluster.ready();
  const coordinator = await cluster.coordinator();
  return [coordinator, ...cluster.ids.filter((id) => id !== coordinator)];
}

test("a follower that is paused under load holds nobody up, and catches up quietly", async () => {
  const [coordinator, follower] = await roles();
  const { round } = await cluster.status(coordinator);
  // Enough bytes to fill the stream to the follower, and the kernel's buffers behind it.
  const writers = startWriters(cluster.client({ via: coordinator }), {
    count: 4,
    linesEach: 500,
    padding: Buffer.alloc(32 * 1024),
  });
  cluster.signal(follower, "SIGSTOP");
  await Promise.all([sleep(2000), until("the others serve", () => writers.acknowledged.length > 500)]);
  cluster.signal(follower, "SIGCONT");
  await writers.stop();

  expect(writers.failures).toEqual([]);
  const { texts } = await call(cluster.plainClient(follower), "List");
  expect(texts.toSorted()).toEqual(writers.acknowledged.toSorted());
  expect(await cluster.status(follower)).toMatchObject({ coordinator, round });
});

test("a peer that accepts TCP and says nothing is given up on, and its replica is found again", async () => {
  const [coordinator, silent] = await roles();
  await cluster.kill(silent);
  const sockets = [];
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
  });
  const { address, peerAddress } = cluster.replica(silent);
  const servers = [address, peerAddress].map((at) =>
    createServer((socket) => sockets.push(socket.on("error", () => {}))).listen(Number(at.split(":")[1]), "127.0.0.1"),
  );
  await Promise.all(servers.map((server) => once(server, "listening")));

  const client = cluster.client({ via: silent, addresses: [cluster.replica(coordinator).address] });
  const { count } = await call(client, "Append", { text: "past the silent one" });
  await until("the coordinator gives up", () => cluster.log(coordinator).includes(`${peerAddress} does not answer`));
  // The silent connections stay open, so only a new attempt can reach the replica.
  for (const server of servers) server.close();
  cluster.start(silent);
  await cluster.ready();
  expect(await call(cluster.plainClient(silent), "Append", { text: "back" })).toMatchObject({ count: count + 1 });
});

test("a waiting call is answered when a majority returns, with no new client traffic", async () => {
  const [coordinator, ...followers] = await roles();
  await Promise.all(followers.map((id) => cluster.kill(id)));
  const waiting = call(cluster.plainClient(coordinator), "Append", { text: "patient" });
  await until("the majority is missed", async () => !(await cluster.status(coordinator)).ready);
  cluster.start(followers[0]);
  const { count } = await waiting;

  cluster.start(followers[1]);
  await cluster.ready();
  expect(await cluster.verify()).toMatchObject({ equal: true });
  const { texts } = await call(cluster.plainClient(followers[1]), "List");
  expect(texts.slice(count - 1)).toEqual(["patient"]);
});
