import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { packagePath } from "../../src/base/package-path.js";
import { eropsar } from "../support/cluster.js";
import { freePort } from "../support/ports.js";
import { scratchFolder } from "../support/scratch.js";

test("the README's files run as it says", async () => {
  let readme = readFileSync(packagePath("README.md"), "utf8");
  for (const port of new Set(readme.match(/:7\d{3}"/g))) readme = readme.replaceAll(port, `:${await freePort()}"`);
  const blocks = [...readme.matchAll(/```\w+\n((?:\/\/|#) (\w+\.\w+)\n.*?)```/gs)];
  const files = Object.fromEntries(blocks.map(([, text, name]) => [name, text]));
  expect(Object.keys(files)).toEqual(["counter.proto", "service.mjs", "eropsar.yaml", "client.mjs"]);
  const cwd = scratchFolder(files);
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(packagePath(""), join(cwd, "node_modules/eropsar"));
  symlinkSync(packagePath("node_modules/@grpc"), join(cwd, "node_modules/@grpc"));

  const dev = spawn(process.execPath, [packagePath("dist/cli/main.js"), "dev"], { cwd, stdio: "ignore" });
  const ended = once(dev, "close");
  onTestFinished(async () => {
    dev.kill();
    await ended;
  });
  const client = async () => (await promisify(execFile)(process.execPath, ["client.mjs"], { cwd })).stdout;
  expect(await client()).toBe("{ value: 1 }\n");
  expect(await eropsar(["priority", "set", "alice", "1"], { cwd })).toMatchObject({ code: 0 });
  expect(await client()).toBe("{ value: 2 }\n");
});
