import { join } from "node:path";
import { expect, test } from "vitest";
import { firstCheckpoint } from "../../src/scheduling/schedule.js";
import { SqliteLog } from "../../src/storage/sqlite-log.js";
import { RULES } from "../scheduling/desk.js";
import { scratchFolder } from "../support/scratch.js";

test("a long log goes in steps, so that no one deletion holds up the heartbeats", () => {
  const log = new SqliteLog(join(scratchFolder(), "log.db"), () => {}, { alwaysBytes: 0, atMostBytes: 0 });
  const order = {
    time: 0,
    clock: 0,
    seed: Buffer.alloc(4 * 1024 * 1024),
    rules: RULES,
    founding: undefined,
    batches: [],
  };
  const value = { first: order, second: 0 };
  log.write(Array.from({ length: 12 }, (_, index) => ({ type: "decided", instance: index + 1, value })));
  const oldest = [1, 2].map(() => {
    log.compact({ ...firstCheckpoint([]), instance: 12 }, Number.POSITIVE_INFINITY);
    return log.oldest;
  });
  log.close();
  expect(oldest).toEqual([9, 13]);
});
