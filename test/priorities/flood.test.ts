import { execFileSync } from "node:child_process";
import { status } from "@grpc/grpc-js";
import { expect, test } from "vitest";
import { call, testCluster } from "../support/cluster.js";
import { sleep } from "../support/wait.js";
import { GATE, Gate } from "./gate.js";

const SECONDS = Number(process.env.FLOOD_SECONDS ?? 8);
const WORK_MS = 100;
const PER_SECOND = (10 * 1000) / WORK_MS;
/** 375 MiB in a minute, so a replica that kept what it was offered would show. */
const padding = Buffer.alloc(64 * 1024);
const MAX_GROWTH_MIB = 160;

test(`ten times capacity for ${SECONDS} s leaves memory bounded, and the group recovers by itself`, {
  timeout: 400_000 + 2000 * SECONDS,
}, async () => {
  const cluster = await testCluster({ service: GATE, queue: { requests: 32 } });
  cluster.nodeFlags = [];
  for (const id of cluster.ids) cluster.start(id);
  await cluster.ready();
  const [client, urgentClient] = ["a", "a"].map((id) => cluster.plainClient(id, Gate));
  const pids = cluster.ids.map((id) => String(cluster.processes.get(id).child.pid));
  const residentMiB = () =>
    execFileSync("ps", ["-o", "rss=", "-p", pids.join()], { encoding: "utf8" })
      .trim()
      .split(/\s+/)
      .map((kib) => Math.round(Number(kib) / 1024));
  await call(client, "Pass");
  const before = residentMiB();

  const codes = new Map();
  const count = (code) => codes.set(code, (codes.get(code) ?? 0) + 1);
  const [calls, urgent, growths] = [[], [], []];
  const startedAt = performance.now();
  for (let sent = 1; sent <= SECONDS * PER_SECOND; sent++) {
    const earlyMs = startedAt + (1000 * sent) / PER_SECOND - performance.now();
    if (earlyMs > 0) await sleep(earlyMs);
    calls.push(
      call(client, "Pass", { text: "flood", workMs: WORK_MS, priority: 9, padding }).then(
        () => count(status.OK),
        (error) => count(error.code),
      ),
    );
    if (sent % PER_SECOND !== 0) continue;
    urgent.push(call(urgentClient, "Pass", { text: "urgent", priority: 1 }));
    growths.push(Math.max(...residentMiB().map((mib, index) => mib - before[index])));
  }
  await Promise.all([...calls, ...urgent]);

  console.log(`served ${codes.get(status.OK)} of ${calls.length}; MiB grown, by second: ${growths.join(" ")}`);
  expect([...codes.keys()].sort()).toEqual([status.OK, status.RESOURCE_EXHAUSTED]);
  expect(Math.max(...growths)).toBeLessThan(MAX_GROWTH_MIB);
  await Promise.all(Array.from({ length: 20 }, () => call(client, "Pass", { text: "after", priority: 9 })));
  expect((await call(client, "Look")).texts.filter((text) => text === "flood")).toHaveLength(codes.get(status.OK));
  expect((await cluster.verify()).equal).toBe(true);
});
