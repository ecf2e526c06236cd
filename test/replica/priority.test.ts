import { status } from "@grpc/grpc-js";
import { expect, test } from "vitest";
import { call, startCluster, testCluster } from "../support/cluster.js";
import { until } from "../support/wait.js";

const trailerOf = (reply, name) => reply.trailers[`eropsar-${name}`];

test.each(["isolated", "inline"])(
  "%s: an urgent call overtakes a running 2 s handler, and sees none of its writes",
  async (execution) => {
    const cluster = await startCluster({ execution });
    await cluster.setPriorities({ vip: 1, batch: 9 });
    const client = cluster.plainClient("b");
    // Its reader may take longer to start than the slow call runs.
    await call(client, "List");
    const { instance } = await cluster.status("b");
    const ended = [];
    const options = { clientId: "batch", headers: { "eropsar-timing": "1" } };
    const slow = call(client, "Append", { text: "slow", workMs: 2000 }, options).finally(() => ended.push("slow"));
    await until("the slow call is in History", async () => (await cluster.status("b")).instance > instance);

    const urgent = await call(client, "Append", { text: "urgent" }, { clientId: "vip" });
    expect([urgent.count, trailerOf(urgent, "priority")]).toEqual([1, "1"]);
    expect((await call(client, "List", {}, { clientId: "vip" })).texts).toEqual(["urgent"]);
    expect(ended).toEqual([]);

    const rerun = await slow;
    expect([rerun.count, trailerOf(rerun, "priority")]).toEqual([2, "9"]);
    expect(trailerOf(rerun, "timing")).toMatch(/rollbacks=1$/);
    expect(Number(trailerOf(rerun, "position"))).toBe(Number(trailerOf(urgent, "position")) + 1);
    expect((await cluster.verify()).equal).toBe(true);
  },
);

test("an entry replica that is 20 times slower answers with the reply of a faster one", async () => {
  const cluster = await testCluster();
  for (const id of cluster.ids) cluster.start(id, { env: { LEDGER_SLOWDOWN: id === "c" ? "20" : "1" } });
  await cluster.ready();
  const client = cluster.plainClient("c");
  const positions = [];
  for (const count of [1, 2, 3]) {
    const reply = await call(client, "Append", { text: "line", workMs: 400 });
    expect(reply.count).toBe(count);
    positions.push(Number(trailerOf(reply, "position")));
  }
  // All three are answered, and its own executor has yet to finish the first.
  expect((await cluster.status("c")).lep).toBe(positions[0] - 1);
});

test("a failed handler leaves no writes, a repeat gets the first reply, and a request past its deadline has no effect", async () => {
  const cluster = await startCluster({ deadlineMs: 3000 });
  const [a, b] = [cluster.plainClient("a"), cluster.plainClient("b")];
  await until("its reader has started", () => call(a, "List"));
  await expect(call(a, "Fail", { text: "failed" })).rejects.toMatchObject({ code: status.UNKNOWN });

  const first = await call(a, "Append", { text: "once" }, { clientId: "ann", requestId: "1" });
  const repeat = await call(b, "Append", { text: "once" }, { clientId: "ann", requestId: "1" });
  expect([repeat.count, trailerOf(repeat, "position")]).toEqual([1, trailerOf(first, "position")]);
  const reuse = call(b, "Append", { text: "other" }, { clientId: "ann", requestId: "1" });
  await expect(reuse).rejects.toMatchObject({ code: status.INVALID_ARGUMENT });

  const endless = await call(b, "Append", { text: "endless", workMs: 600_000 }).catch((error) => error);
  expect([endless.code, endless.metadata.get("eropsar-outcome")]).toEqual([status.DEADLINE_EXCEEDED, ["not-run"]]);
  expect((await call(a, "List")).texts).toEqual(["once"]);

  const report = JSON.parse((await cluster.run("status", "--json")).stdout);
  const fields = {
    reachable: true,
    ready: true,
    coordinator: expect.any(Boolean),
    lep: expect.any(Number),
    gep: expect.any(Number),
  };
  expect(report).toEqual({ replicas: cluster.ids.map((id) => ({ id, ...fields })) });
  const verified = await cluster.run("verify", "--json");
  expect([verified.code, JSON.parse(verified.stdout)]).toMatchObject([
    0,
    { equal: true, position: expect.any(Number) },
  ]);
});
