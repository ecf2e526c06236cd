import { statSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Compactor } from "../../src/driver/compactor.js";
import { firstCheckpoint, Schedule } from "../../src/scheduling/schedule.js";
import { SqliteLog } from "../../src/storage/sqlite-log.js";
import { RULES } from "../scheduling/desk.js";
import { scratchFolder } from "../support/scratch.js";
import { until } from "../support/wait.js";

const MiB = 1024 * 1024;
const SELF = { id: "a", address: "127.0.0.1:1", peerAddress: "127.0.0.1:2" };
const ORDER = { time: 0, clock: 0, seed: Buffer.alloc(16), rules: RULES, founding: undefined, batches: [] };

function openLog(retention) {
  const file = join(scratchFolder(), "log.db");
  const log = new SqliteLog(file, (error) => expect.unreachable(error.message), retention);
  onTestFinished(() => log.close());
  return { log, bytes: () => statSync(file).size + statSync(`${file}-wal`).size };
}

test("a long log goes in steps, so that no one deletion holds up the heartbeats, and all of it goes", async () => {
  const { log } = openLog({ alwaysBytes: 0, atMostBytes: 0 });
  const value = { first: { ...ORDER, seed: Buffer.alloc(4 * MiB) }, second: 0 };
  log.write(Array.from({ length: 12 }, (_, index) => ({ type: "decided", instance: index + 1, value })));
  log.compact({ ...firstCheckpoint([]), instance: 12 }, Number.POSITIVE_INFINITY);
  expect(log.oldest).toBe(9);
  await until("the rest has gone", () => log.oldest === 13, 10_000);
});

test("the log stays within its bound while 48 large requests are always queued", async () => {
  // Every size is an eighth of the real one.
  const unit = MiB / 8;
  const { log, bytes } = openLog({ alwaysBytes: 64 * unit, atMostBytes: 2048 * unit });
  const schedule = new Schedule(firstCheckpoint([SELF]));
  const context = {
    schedule,
    settings: { checkpointBytes: 16 * unit },
    host: { syncState: (done) => done() },
    outbox: { whenDurable: (action) => action() },
    consensus: { peers: { allLive: () => [] } },
  };
  const compactor = new Compactor(context, log);
  const guard = { promoteAfterMs: 0, promoteAfterDisplacements: 0 };
  const request = { type: "request", priority: 5, rank: 0, timeoutMs: 1, clientId: "", body: Buffer.alloc(unit) };
  const rules = { ...RULES, queueRequests: 2048, queueBytes: 64 * unit };
  let largest = 0;
  for (let sent = 0; sent < 480; sent += 4) {
    const batches = [
      { origin: "a", session: 0, first: sent + 1, submissions: Array(4).fill({ ...request, ...guard }) },
    ];
    const value = { first: { ...ORDER, rules, batches }, second: Math.max(0, sent - 44) };
    schedule.apply(value);
    log.write([{ type: "decided", instance: schedule.instance, value }]);
    await new Promise((resolve) => log.sync(resolve));
    compactor.decided(value);
    compactor.step(schedule.history.gep);
    largest = Math.max(largest, bytes());
  }
  expect(schedule.history.bytes).toBe(48 * unit);
  expect(largest).toBeLessThan(300 * unit);
});
