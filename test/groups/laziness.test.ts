import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { packagePath } from "../../src/base/package-path.js";

/** The modules of dist/groups that are loaded together with a built file. */
function groupModulesOf(entry) {
  const files = new Set([packagePath(entry)]);
  for (const file of files) {
    for (const [, path] of readFileSync(file, "utf8").matchAll(/^(?:import|export) [^;]*?"(\.[^"]+\.js)";$/gm)) {
      files.add(join(dirname(file), path));
    }
  }
  return [...files].filter((file) => file.startsWith(packagePath("dist/groups")));
}

test("a replica loads no group code until a group call needs it", () => {
  expect(groupModulesOf("dist/cli/commands/serve.js")).toEqual([]);
  expect(groupModulesOf("dist/index.js")).toEqual([]);
  expect(groupModulesOf("dist/groups/server/service.js")).toContain(packagePath("dist/groups/site/site.js"));
});
