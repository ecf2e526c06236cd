// Three replicas with TLS, each in a network namespace. partitions.test.ts runs this, and it prints each step it passes.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { credentials, status } from "@grpc/grpc-js";
import { clientInterceptor } from "../../src/client/index.js";
import { withServerName } from "../../src/wire/server-name.js";
import { call, Ledger } from "../support/cluster.js";
import { sleep, until } from "../support/wait.js";
import { startWriters } from "../support/writers.js";
import { enterPrivateNetwork, PrivateNetwork } from "./private-network.js";

const TIMEOUT_MS = 1000;
/** Past the peers' keepalive, so that they have to shake hands again. */
const SPLIT_MS = 6500;

await enterPrivateNetwork();
const tls = { ca: "ca.pem", cert: "{id}.pem", key: "{id}.key" };
// With a long timeout, a busy machine is not taken for a fault and every change of coordinator is the test's doing.
const network = await PrivateNetwork.withCluster({ insecure: true, detector: { timeoutMs: TIMEOUT_MS } });
const { cluster } = network;
const certificates = await cluster.run("certs", "--out", cluster.folder);
assert.equal(certificates.code, 0, certificates.stderr);
cluster.configure({ tls, insecure: false });
const secure = credentials.createSsl(readFileSync(join(cluster.folder, tls.ca)));
function clientOf(id, options = {}) {
  const { address } = cluster.replica(id);
  return new Ledger(address, secure, withServerName(address, options));
}
const othersThan = (id) => cluster.ids.filter((other) => other !== id);
const suspects = (id, peer) =>
  until(`${id} suspects ${peer}`, async () => (await cluster.status(id)).suspected.includes(peer));
const written = [];

async function append(id, text) {
  await call(clientOf(id), "Append", { text });
  written.push(text);
}

async function heal() {
  network.heal();
  await until("nobody is suspected", async () =>
    (await cluster.admin.survey()).every(({ status }) => status.ready && status.suspected.length === 0),
  );
}

/** Cuts the coordinator's ties to one follower. The other follower still hears it, so nothing may change. */
async function expectCoordinatorToStay(name, cut) {
  const coordinator = await cluster.coordinator();
  const [victim, witness] = othersThan(coordinator);
  const { round } = await cluster.status(coordinator);
  await cut(coordinator, victim);
  await sleep(TIMEOUT_MS / 2);
  await append(witness, `${name}, during`);
  await heal();
  await append(victim, `${name}, after`);
  for (const id of cluster.ids) assert.equal((await cluster.status(id)).round, round, `the round at ${id}`);
}

const steps = {
  "partial partition": (name) =>
    expectCoordinatorToStay(name, (coordinator, victim) => {
      network.separate(coordinator, [victim]);
      return suspects(victim, coordinator);
    }),

  "one-way partition": (name) =>
    expectCoordinatorToStay(name, (coordinator, victim) => {
      network.cut(coordinator, victim);
      return suspects(victim, coordinator);
    }),

  async "whole partition"() {
    const isolated = await cluster.coordinator();
    const majority = othersThan(isolated);
    const writers = startWriters(clientOf(isolated, { interceptors: [clientInterceptor()] }), { count: 1 });
    await until("the writer is at work", () => writers.acknowledged.length > 5);
    network.separate(isolated, majority);
    const split = sleep(SPLIT_MS);
    const before = writers.acknowledged.length;
    await until("the writer has moved to the majority", () => writers.acknowledged.length > before + 5);
    await writers.stop();
    assert.deepEqual(writers.failures, []);
    written.push(...writers.acknowledged);
    await append(majority[0], "in the majority");
    const refusal = ({ code }) => code === status.UNAVAILABLE || code === status.DEADLINE_EXCEEDED;
    await assert.rejects(call(clientOf(isolated), "List", {}, { timeoutMs: 1000 }), refusal);
    await split;
    assert.equal((await cluster.status(isolated)).ready, false);
    const successor = await cluster.coordinator(majority);
    await heal();
    assert.equal((await cluster.status(isolated)).coordinator, successor);
    await append(isolated, "healed");
  },

  async "equal replicas"() {
    for (const id of cluster.ids) assert.deepEqual((await call(clientOf(id), "List")).texts, written);
    assert.equal((await cluster.verify()).equal, true);
  },
};

try {
  for (const id of cluster.ids) network.start(id);
  await cluster.ready();
  await heal();
  for (const [name, step] of Object.entries(steps)) {
    await step(name);
    console.log(name);
  }
} catch (error) {
  for (const [id, lines] of cluster.output) console.error(`--- replica ${id}\n${lines.slice(-25).join("\n")}`);
  throw error;
} finally {
  await cluster.stop();
}
process.exit();
