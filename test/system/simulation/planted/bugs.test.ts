import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { packagePath } from "../../../../src/base/package-path.js";
import { runSimulator } from "../bundle.js";
import { BUGS, planting } from "./bugs.js";

test("every planted bug still has its place in the source", () => {
  for (const bug of BUGS) {
    const path = packagePath(`src/${bug.file}`);
    const source = readFileSync(path, "utf8");
    expect(planting(bug)(path, source)).not.toBe(source);
  }
});

test.each([
  ["vote before sync", "durability"],
  ["reply before GEP", "uniform agreement"],
  ["GEP from the largest report", "priority order"],
  ["GEP covers results that differ", "agreed results"],
  ["a fetch does not wait for its fence", "honest refusal"],
])("the checker can fail: %s breaks %s", async (name, property) => {
  const edit = planting(BUGS.find((bug) => bug.name === name));
  const { status, stdout } = await runSimulator(["--seeds", "200"], { edit, capture: true });
  expect([status, stdout]).toEqual([1, expect.stringContaining(`fails with ${property}`)]);
});
