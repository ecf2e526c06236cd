import { join, resolve } from "node:path";
import { expect, test } from "vitest";
import { SHOP_PROTO, Shop } from "../support/bare-shop.js";
import { call, startCluster } from "../support/cluster.js";
import { scratchFolder } from "../support/scratch.js";
import { eropsar } from "./command.js";

test("on a running cluster it reflects, sets priorities for the run only, and loses no count", async () => {
  const cluster = await startCluster({ size: 1, service: resolve("examples/shop/service.mjs") });
  await cluster.setPriorities({ listed: 3 });
  const calls = [{ method: "Deposit", data: { customer_id: "007", amount_cents: 1 } }];
  const clients = [
    { id: "new", priority: 1, total: 30, calls },
    { id: "listed", priority: 9, total: 20, calls },
  ];
  const scenario = join(scratchFolder({ "s.json": JSON.stringify({ clients }) }), "s.json");
  const { code, stdout, stderr } = await cluster.run("load", "--scenario", scenario, "--json");
  expect(code, stderr).toBe(0);
  expect(stderr).toContain("listed keeps priority 3");
  const { priorities, total } = JSON.parse(stdout);
  expect(priorities).toMatchObject([
    { priority: 1, ok: 30 },
    { priority: 3, ok: 20 },
  ]);
  expect(Object.keys(total.stagesMs)).toEqual(["order", "dispatch", "process", "stabilize"]);
  expect(await call(cluster.plainClient("a", Shop), "GetAccount", { customerId: "007" })).toMatchObject({
    balanceCents: "50",
  });
  expect((await cluster.admin.call(cluster.replica("a"), "GetPriorities", {})).rows).toEqual([
    { client: "listed", priority: 3 },
  ]);

  await cluster.kill("a");
  const down = await cluster.run("load", "--scenario", scenario);
  expect(down).toMatchObject({ code: 1, stderr: expect.stringContaining("no replica of test answers") });
  const bare = await cluster.run("load", "--total", "30", "--json");
  expect(JSON.parse(bare.stdout).target).toBe("a temporary cluster of test");
});

test("faults happen on schedule in a temporary cluster, and fail no call", async () => {
  const data = '{"customerId": "c", "amountCents": 1}';
  const { code, stdout, stderr } = await eropsar([
    ...["load", "--config", "config/shop.yaml", "--proto", SHOP_PROTO, "--call", "Deposit", "--data", data, "--json"],
    ...["--rate", "20", "--duration", "3s", "--timeout", "40s", "--threshold", "ok = 60"],
    ...[
      "--fault",
      "freeze a at 0.2s for 0.5s",
      "--fault",
      "slow b 5x at 0.9s for 0.4s",
      "--fault",
      "kill c at 1.5s for 0.1s",
    ],
  ]);
  expect(code, stderr).toBe(0);
  const events = JSON.parse(stdout).events.map(({ text }) => text);
  expect(events.sort()).toEqual(["freeze a", "kill c", "restart c", "resume a", "resume b", "slow b 5x"]);
});
