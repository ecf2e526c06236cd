import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { resolve } from "node:path";
import { createInterface } from "node:readline";
import { expect, onTestFinished, test } from "vitest";
import { Shop } from "../support/bare-shop.js";
import { call, startCluster } from "../support/cluster.js";
import { scratchFolder } from "../support/scratch.js";

const ORDERS = 150;

test("a stock Python client places each order once, although its replica is killed", async () => {
  const generated = scratchFolder();
  execFileSync("protoc", ["-Iexamples/shop", "-Iproto", `--python_out=${generated}`, "shop.proto", "gateway.proto"]);
  const cluster = await startCluster({ service: resolve("examples/shop/service.mjs") });
  const victim = await cluster.coordinator();
  const shop = cluster.client({ Client: Shop, via: cluster.ids.find((id) => id !== victim) });
  const before = await call(shop, "Audit");

  const program = ["examples/python-client/shop_client.py", cluster.replica(victim).address, `--orders=${ORDERS}`];
  const env = { ...process.env, PYTHONPATH: generated };
  const python = spawn("/usr/bin/python3", program, { env, stdio: ["ignore", "pipe", "inherit"] });
  onTestFinished(() => void python.kill());
  const printed = [];
  createInterface({ input: python.stdout }).on("line", (line) => {
    if (printed.push(line) === 20) cluster.signal(victim, "SIGKILL");
  });
  expect(await once(python, "close")).toEqual([0, null]);

  const after = await call(shop, "Audit");
  expect([cluster.running(victim), after.balanced]).toEqual([false, true]);
  expect([new Set(printed).size, after.orders - before.orders]).toEqual([ORDERS, ORDERS]);
});
