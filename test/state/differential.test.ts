import { expect, test } from "vitest";
import { scratchFolder } from "../support/scratch.js";
import { Comparison } from "./differential/compare.js";

/** The long form is SQL_SEEDS=1-2000, and one seed is SQL_SEEDS=42. */
const [first, last = first] = (process.env.SQL_SEEDS ?? "1-8").split("-").map(Number);
const seeds = Array.from({ length: last - first + 1 }, (_, index) => first + index);
const seen = new Set();

test.each(seeds)("generated SQL gives what plain better-sqlite3 gives, seed %i", async (seed) => {
  const comparison = new Comparison(seed, scratchFolder());
  await comparison.run();
  for (const kind of comparison.seen.keys()) seen.add(kind);
});

test.runIf(seeds.length >= 8)("those seeds reach every kind of schema, refusal and disturbance", () => {
  const schemas = ["INDEX", "TRIGGER", "ALTER", "fts4", "fts5", "rtree", "a rebuild"];
  const refusals = ["non-deterministic", "UNIQUE constraint", "FOREIGN KEY constraint", "CHECK constraint"];
  const others = ["a deferred violation", "a refusal of DROP TABLE", "a restart"];
  expect([...seen]).toEqual(expect.arrayContaining([...schemas, ...refusals, ...others]));
});

test.each([
  ["a savepoint that is not rolled back", (sql) => sql.replace(/^ROLLBACK TO .*/, "PRAGMA busy_timeout = 1")],
  ["a value of another type", (sql) => sql.replace("SET a = a + 1", "SET a = a + 1.5")],
])("the comparison notices %s", async (_, change) => {
  const tampered = async () => {
    for (let seed = 1; ; seed++) {
      await new Comparison(seed, scratchFolder(), (statements) => statements.map(change)).run();
      if (seed === 8) return;
    }
  };
  await expect(tampered()).rejects.toMatchObject({ name: "AssertionError" });
});
