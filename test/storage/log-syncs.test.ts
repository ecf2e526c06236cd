import fs, { readFileSync, statSync, writeFileSync } from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { SqliteLog } from "../../src/storage/sqlite-log.js";
import { RULES } from "../scheduling/desk.js";
import { scratchFolder } from "../support/scratch.js";

const BLOCK = 4096;
const decisionOf = (instance) => {
  const seed = Buffer.alloc(700 * 1024, instance);
  return { first: { time: 0, clock: 0, seed, rules: RULES, founding: undefined, batches: [] }, second: 0 };
};

/** Calls `syncing(descriptor)` in place of each sync that is not on this thread. */
function replaceSyncs(syncing) {
  const spy = vi.spyOn(fs, "fdatasync").mockImplementation((descriptor, done) => {
    syncing(descriptor);
    setImmediate(done, null);
  });
  syncBuiltinESMExports();
  onTestFinished(() => {
    spy.mockRestore();
    syncBuiltinESMExports();
  });
}

test("a write to the log never checkpoints, since SQLite would sync on the thread of the heartbeats", async () => {
  const file = join(scratchFolder(), "log.db");
  const log = new SqliteLog(file, () => {});
  const before = statSync(file).size;
  for (let instance = 1; instance <= 12; instance++) log.write([{ type: "decided", instance, value: decisionOf(1) }]);
  expect(statSync(file).size).toBe(before);
  await new Promise((resolve) => log.sync(resolve));
  expect(statSync(file).size).toBeGreaterThan(12 * 700 * 1024);
  log.close();
});

test("a power cut at any step of a checkpoint loses nothing that was synced", async () => {
  const folder = scratchFolder();
  const [file, crashed] = [join(folder, "log.db"), join(folder, "crashed.db")];
  const log = new SqliteLog(file, () => {});
  const names = [file, `${file}-wal`];
  const onDisk = names.map((name) => readFileSync(name));
  const synced = [];
  let durable = 0;
  /** Of what was not synced, the disk has only the blocks from `share` of the file on. */
  const cut = (old, written, share) => {
    const from = Math.floor((written.length * share) / BLOCK) * BLOCK;
    return Buffer.concat([Buffer.concat([old], from), written.subarray(from)]);
  };
  replaceSyncs((descriptor) => {
    const written = names.map((name) => readFileSync(name));
    for (const share of [0.05, 1]) {
      writeFileSync(crashed, share === 1 ? onDisk[0] : cut(onDisk[0], written[0], share));
      writeFileSync(`${crashed}-wal`, cut(onDisk[1], written[1], 1.05 - share));
      const found = new SqliteLog(crashed, () => {});
      expect(found.load().decided).toBeGreaterThanOrEqual(durable);
      for (let at = 1; at <= durable; at++) expect(found.read(at, at)[0].first.seed[0]).toBe(at);
      found.close();
    }
    const which = names.findIndex((name) => statSync(name).ino === fs.fstatSync(descriptor).ino);
    onDisk[which] = written[which];
    synced.push(which);
  });
  while (durable < 14) {
    log.write([{ type: "decided", instance: durable + 1, value: decisionOf(durable + 1) }]);
    await new Promise((resolve) => log.sync(resolve));
    durable++;
  }
  log.close();
  expect(synced.filter((which) => which === 0)).toHaveLength(2);
});
