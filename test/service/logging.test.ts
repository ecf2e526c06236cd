import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { packagePath } from "../../src/base/package-path.js";
import { testService } from "../../src/testing/index.js";
import { call, startCluster } from "../support/cluster.js";
import { until } from "../support/wait.js";

test("each call logs once in the group, through an interruption, a retry and a restart", async () => {
  const cluster = await startCluster({ service: packagePath("test/service/logging.mjs") });
  await cluster.setPriorities({ urgent: 1, batch: 9 });
  const [a, b] = ["a", "b"].map((id) => cluster.plainClient(id));
  const lines = () =>
    cluster.ids
      .flatMap((id) => cluster.output.get(id))
      .flatMap((line) => (line.includes('"clientId"') ? JSON.parse(line) : []));
  const batch = { clientId: "batch" };

  // After one slow call, the next of its kind runs aside.
  await call(a, "Append", { text: "slow", workMs: 50 }, batch);
  const gate = join(cluster.folder, "gate");
  const overtaken = call(a, "Append", { text: gate }, batch);
  await until("it has begun", () => existsSync(`${gate}.begun`));
  const urgent = { clientId: "urgent", requestId: "r" };
  const { trailers } = await call(b, "Append", { text: "urgent" }, urgent);
  writeFileSync(gate, "");
  expect((await overtaken).count).toBe(3);
  await call(a, "Append", { text: "urgent" }, urgent);
  await expect(call(b, "Fail", { text: "fails" })).rejects.toThrow("gave up");
  await call(b, "List", { text: "reads" });
  await until("all is logged", () => lines().length >= 5);

  for (const id of cluster.ids) await cluster.kill(id);
  for (const id of cluster.ids) cluster.start(id);
  await cluster.ready();
  await call(cluster.plainClient("c"), "Append", { text: "last" });
  expect(await cluster.verify()).toMatchObject({ equal: true });
  await until("the last is logged", () => lines().at(-1).msg === "Append last");
  expect(lines().map(({ replica, level, msg, data }) => [replica, level, msg, data?.count])).toEqual([
    ["a", 30, "Append slow", 1],
    ["a", 30, `Append ${gate}`, 3],
    ["b", 30, "Append urgent", 2],
    ["b", 40, "Fail fails", undefined],
    ["b", 40, "List reads", undefined],
    ["c", 30, "Append last", 4],
  ]);
  const position = Number(trailers["eropsar-position"]);
  expect(lines()[2]).toMatchObject({ method: "/test.Ledger/Append", clientId: "urgent", position });
});

async function logOf(write) {
  const Append = ({ context }) => void write(context.log);
  const proto = packagePath("test/support/ledger.proto");
  const service = await testService({ proto, services: () => ({ "test.Ledger": { Append } }) });
  onTestFinished(() => service.close());
  await service.call("Append");
  return service.logs;
}

test("the log takes any value without failing the request", async () => {
  const cycle = {};
  cycle.self = cycle;
  const logs = await logOf(({ info, error, debug }) => {
    info({ big: 1n }, "data first");
    error("failed", { cause: Object.assign(new Error("why"), { code: 5 }) });
    debug("a cycle", cycle);
    info();
  });
  expect(logs).toEqual([
    { level: "info", message: "data first", data: { big: "1" } },
    {
      level: "error",
      message: "failed",
      data: { cause: { name: "Error", message: "why", code: 5, stack: expect.any(String) } },
    },
    { level: "debug", message: "a cycle", data: "(cannot be written as JSON)" },
    { level: "info", message: "" },
  ]);
});

test.each([
  ["x", 100],
  ["x".repeat(30_000), 2],
])("the log of one request is bounded (%#)", async (text, kept) => {
  const logs = await logOf((log) => {
    for (let line = 0; line < 1000; line++) log.info(text);
  });
  expect(logs).toHaveLength(kept + 1);
  expect(logs.at(-1)).toMatchObject({ level: "warn", message: expect.stringContaining("is dropped") });
});
