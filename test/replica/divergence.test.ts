import { existsSync, mkdirSync, rmSync } from "node:fs";
import { status } from "@grpc/grpc-js";
import { expect, test } from "vitest";
import { call, testCluster } from "../support/cluster.js";
import { expectEqualStates, linesOf, logged, ODD_LEDGER, underLoad } from "./support.js";

async function startWithFlaws(settings, flaws) {
  const cluster = await testCluster({ service: ODD_LEDGER, ...settings });
  for (const id of cluster.ids) cluster.start(id, { env: { LEDGER_FLAW: flaws[id] } });
  await cluster.ready();
  return cluster;
}

test("a replica whose reply or state differs says where, stops answering, and rebuilds from a peer while calls go on", async () => {
  const cluster = await startWithFlaws({ digestIntervalMs: 300 }, { b: "state", c: "reply" });
  const load = underLoad(cluster);
  const good = cluster.plainClient("a");

  // With nowhere to put a copy, its peers cannot end the repair.
  for (const id of "ab") rmSync(cluster.dataOf(id, "transfer"), { recursive: true });
  const { trailers } = await call(good, "Append", { text: "reply" });
  const named = `diverged: its reply to /test.Ledger/Append at position ${trailers["eropsar-position"]} differs`;
  await logged(cluster, "c", new RegExp(`${named}.*no snapshot from replica`, "s"));
  expect(await cluster.status("c")).toMatchObject({ ready: false, repairing: true });
  const refusal = { code: status.UNAVAILABLE, details: expect.stringContaining("repairing itself") };
  for (const method of ["List", "Append"])
    await expect(call(cluster.plainClient("c"), method)).rejects.toMatchObject(refusal);
  for (const id of "ab") mkdirSync(cluster.dataOf(id, "transfer"));
  await logged(cluster, "c", /installed a snapshot/);
  expect(existsSync(cluster.dataOf("c", "state.db.damaged"))).toBe(true);
  await cluster.ready();

  await call(good, "Append", { text: "state" });
  await logged(cluster, "b", /diverged: its state at position \d+ differs.*installed a snapshot/s);
  await cluster.ready();
  await load.finish();
  await expectEqualStates(cluster);
  expect(cluster.log("a")).not.toContain("diverged");
});

test("in voting mode a flawed replica's own caller gets the majority's reply, and none without a majority", async () => {
  const cluster = await startWithFlaws({ voting: true }, { c: "reply" });
  // The replica may find that it differs before it has answered, and then the interceptor asks another.
  const reply = await call(cluster.client({ via: "c" }), "Append", { text: "reply" });
  expect(reply.count).toBe(1);
  await logged(cluster, "c", /diverged.*installed a snapshot/s);
  await cluster.ready();
  expect(await linesOf(cluster.plainClient("c"))).toEqual(["reply"]);

  const direct = await call(cluster.plainClient("c"), "Append", { text: "reply again" }).catch((error) => error);
  expect(direct).toSatisfy(({ count, code }) => count === 2 || code === status.UNAVAILABLE);
  await logged(cluster, "c", /(diverged.*installed a snapshot.*){2}/s);
  await cluster.ready();

  await expect(call(cluster.plainClient("a"), "Append", { text: "personal" })).rejects.toMatchObject({
    code: status.INTERNAL,
    details: expect.stringContaining("no majority of replicas produced the same reply"),
  });
  await logged(cluster, "a", /no majority agrees on the reply to \/test.Ledger\/Append/);
});
