import { expect, test } from "vitest";
import { runScript } from "../../support/script.js";
import { FAULTS } from "./faults.js";

test("clients see a linearizable history through one fault of each kind", async () => {
  const args = ["--seconds", "1", "--faults", `${Object.keys(FAULTS).length}`, "--seed", "1", "--json"];
  const { code, stdout, stderr } = await runScript("test/system/chaos/main.ts", args, 390_000);
  expect(code, stdout + stderr).toBe(0);
  expect(Object.values(JSON.parse(stdout).kinds)).not.toContain(0);
});
