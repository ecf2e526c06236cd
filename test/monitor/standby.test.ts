import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { freeAddress } from "../support/ports.js";
import { scratchFolder } from "../support/scratch.js";

test("the standby example takes over, and never serves together with the primary", async () => {
  let config = readFileSync("examples/standby/monitor.yaml", "utf8");
  for (const address of config.match(/127\.0\.0\.1:\d+/g)) config = config.replace(address, await freeAddress());
  const file = join(scratchFolder({ "monitor.yaml": config }), "monitor.yaml");
  const { stdout } = await promisify(execFile)(process.execPath, ["examples/standby/run.mjs", file]);
  expect(stdout).toMatch(/last answer came \d+ ms before the standby's first/);
});
