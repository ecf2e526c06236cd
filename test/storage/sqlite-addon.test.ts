import { execFile } from "node:child_process";
import { cpSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { packagePath } from "../../src/base/package-path.js";
import { knownCrash } from "../../src/storage/sqlite-addon.js";
import { newReplica } from "../support/cluster.js";
import { scratchFolder } from "../support/scratch.js";

test.each([
  ["20.20.2", "13.1.1", false, "better-sqlite3@12"],
  ["24.19.0", "12.11.1", true, "better-sqlite3@13"],
  ["24.21.1", "12.11.1", true, "better-sqlite3@13"],
  ["24.20.0", "12.11.1", false, undefined],
  ["24.20.0", "13.1.1", true, undefined],
  ["24.22.0", "12.11.1", true, undefined],
  ["20.15.0", "12.11.1", false, undefined],
  ["22.0.0", "13.1.1", false, undefined],
])("Node %s with better-sqlite3 %s, cleanup hooks %s, needs %s", (node, version, hooks, remedy) => {
  expect(
    knownCrash(node, { version, removesCleanupHooks: () => hooks })
      ?.split(" ")
      .at(-1),
  ).toBe(remedy);
});

test("where the addon was never built, a command that needs it says what to run, and the others work", async () => {
  const folder = scratchFolder({ "c.json": JSON.stringify({ cluster: "c", replicas: [await newReplica("a")] }) });
  for (const name of ["dist", "package.json"]) {
    cpSync(packagePath(name), join(folder, name), { recursive: true, filter: (file) => !/\.ts$|commonjs/.test(file) });
  }
  const unbuilt = join(folder, "node_modules/better-sqlite3");
  mkdirSync(unbuilt, { recursive: true });
  writeFileSync(join(unbuilt, "package.json"), '{ "version": "12.11.1" }');
  writeFileSync(
    join(unbuilt, "index.js"),
    'module.exports = function () { throw new Error("No bindings. Tried:\\n a"); };',
  );
  for (const name of readdirSync(packagePath("node_modules"))) {
    if (name !== "better-sqlite3") symlinkSync(packagePath(`node_modules/${name}`), join(unbuilt, "..", name));
  }
  const stderrOf = (...args) =>
    new Promise((done) =>
      execFile(process.execPath, ["dist/cli/main.js", ...args], { cwd: folder }, (_error, _out, stderr) =>
        done(stderr),
      ),
    );

  const advice =
    /^error: better-sqlite3 12.11.1 has no addon that loads here \(No bindings.\).* npm rebuild better-sqlite3\n$/;
  expect(await stderrOf("demo")).toMatch(advice);
  expect(await stderrOf("serve", "--id", "a", "--config", "c.json")).toMatch(advice);
  expect(await stderrOf("demo", "--help")).toBe("");
});
