import { expect, test } from "vitest";
import { loadedWith } from "../support/imports.js";

const groupModulesOf = (entry) => loadedWith(entry).filter((file) => file.startsWith("dist/groups/"));

test("a replica loads the groups' table, and no other group code until a group call needs it", () => {
  const always = ["dist/groups/feature.js", "dist/groups/table.js"];
  expect(groupModulesOf("dist/cli/commands/serve.js")).toEqual(always);
  expect(groupModulesOf("dist/index.js")).toEqual(always);
  expect(groupModulesOf("dist/groups/server/routes.js")).toEqual(["dist/groups/server/routes.js"]);
  expect(groupModulesOf("dist/groups/server/service.js")).toContain("dist/groups/site/site.js");
});
