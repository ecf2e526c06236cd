import { once } from "node:events";
import { readdirSync, rmSync, statSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import Database from "better-sqlite3";
import { expect, onTestFinished, test } from "vitest";
import { call, startCluster, testCluster } from "../support/cluster.js";
import { until } from "../support/wait.js";
import {
  configureAnother,
  expectEqualStates,
  folderBytes,
  linesOf,
  logged,
  MiB,
  ODD_LEDGER,
  overwrite,
  underLoad,
  votersAre,
} from "./support.js";

test("the disk stays bounded, and a paused follower returns by the log or else by a snapshot", async () => {
  const cluster = await startCluster({ service: ODD_LEDGER });
  const coordinator = await cluster.coordinator();
  const follower = cluster.ids.find((id) => id !== coordinator);
  const client = cluster.client({ via: coordinator });
  const load = underLoad(cluster, client);
  const padding = Buffer.alloc(2 * MiB, "x");
  const whilePaused = async (mebibytes) => {
    cluster.signal(follower, "SIGSTOP");
    await until("it is missed", async () => (await cluster.status(coordinator)).suspected.includes(follower));
    for (let sent = 0; sent < mebibytes; sent += 2) await call(client, "Append", { text: "unkept", padding });
    cluster.signal(follower, "SIGCONT");
    const { gep } = await cluster.status(coordinator);
    await until("it has caught up", async () => (await cluster.status(follower)).lep >= gep);
    await cluster.ready();
  };

  await whilePaused(20);
  expect(cluster.log(follower)).not.toContain("snapshot");
  await whilePaused(160);
  expect(cluster.log(follower)).toContain("installed a snapshot");
  await load.finish();
  await expectEqualStates(cluster);
  for (const id of cluster.ids) {
    const logBytes = statSync(cluster.dataOf(id, "log.db")).size;
    expect(logBytes).toBeLessThan(120 * MiB);
    expect(folderBytes(cluster.dataOf(id))).toBeLessThan(170 * MiB);
  }
});

/** Forwards 127.0.0.1:port to 127.0.0.2:port. A connection's `tamper` sees what the server sends; false cuts it off. */
async function startProxy(port, newTamper) {
  const sockets = new Set();
  const server = createServer((client) => {
    const upstream = connect(port, "127.0.0.2");
    const tamper = newTamper();
    for (const [socket, other] of [
      [client, upstream],
      [upstream, client],
    ]) {
      sockets.add(socket.setNoDelay());
      socket.on("error", () => {}).on("close", () => other.destroy());
    }
    client.pipe(upstream);
    upstream.on("data", (data) => {
      if (tamper(data) === false) upstream.destroy();
      else client.write(data);
    });
  });
  await once(server.listen(port, "127.0.0.1"), "listening");
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
}

test("a late joiner gets the initial state, past a cut transfer, a damaged chunk and a damaged snapshot", async () => {
  const cluster = await testCluster({ size: 1 });
  const initialState = join(cluster.folder, "legacy.db");
  const legacy = new Database(initialState);
  legacy.exec("CREATE TABLE legacy (data BLOB)");
  for (let row = 0; row < 24; row++) legacy.prepare("INSERT INTO legacy VALUES (?)").run(Buffer.alloc(MiB, "L"));
  legacy.close();

  const content = Buffer.alloc(64, "L");
  const mishaps = [
    () => false,
    (data) => {
      data[data.indexOf(content) + 32] ^= 1;
    },
    () => {
      const copy = readdirSync(cluster.dataOf("a", "transfer")).find((name) => name.endsWith(".db"));
      overwrite(cluster.dataOf("a", "transfer", copy), 23 * MiB, Buffer.alloc(64 * 1024));
    },
  ];
  await startProxy(Number(cluster.replica("a").peerAddress.split(":")[1]), () => {
    let passed = 0;
    let spared = true;
    return (data) => {
      passed += data.length;
      if (!spared || passed < 2 * MiB || !data.includes(content)) return true;
      spared = false;
      return mishaps.shift()?.(data);
    };
  });
  cluster.start("a", { env: { EROPSAR_LISTEN_HOST: "127.0.0.2", EROPSAR_INITIAL_STATE: initialState } });
  await cluster.ready();

  // The file is needed once.
  await cluster.kill("a");
  rmSync(initialState);
  cluster.start("a", { env: { EROPSAR_LISTEN_HOST: "127.0.0.2", EROPSAR_INITIAL_STATE: initialState } });
  await cluster.ready();

  await configureAnother(cluster, "b");
  await cluster.admin.call(cluster.replica("a"), "AddMember", cluster.replica("b"));
  cluster.start("b", { args: ["--join"] });
  await votersAre(cluster, "a", [..."ab"]);
  const resumedAt = [...cluster.log("b").matchAll(/broke off at byte (\d+)/g)].map(([, offset]) => Number(offset));
  expect(resumedAt).toHaveLength(2);
  expect(resumedAt[1]).toBeGreaterThan(resumedAt[0] + MiB);
  expect(cluster.log("b")).toMatch(/chunk at byte \d+ is damaged/);
  await logged(cluster, "b", /no snapshot from replica a: .* is corrupt.*installed a snapshot/s);

  await call(cluster.plainClient("b"), "Append", { text: "new" });
  expect(await linesOf(cluster.plainClient("b"))).toEqual(["new"]);
  await expectEqualStates(cluster);
  const state = new Database(cluster.dataOf("b", "state.db"), { readonly: true });
  expect(state.prepare("SELECT sum(length(data)) FROM legacy").pluck().get()).toBe(24 * MiB);
  state.close();
});
