import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { freeAddress } from "../../support/ports.js";
import { isAlive, treeOf } from "../../support/process-tree.js";
import { until } from "../../support/wait.js";

/** From the tarball, in an empty folder: init, npm install, npm test, dev and load in a row. */
export async function spendFirstMinutes(folder, tarball, run, env) {
  mkdirSync(folder);
  const edit = (name, change) => writeFileSync(join(folder, name), change(readFileSync(join(folder, name), "utf8")));
  // npx keeps what it installs, so it gets a cache that shares only the downloads. Its copy opens no database.
  mkdirSync(`${folder}-cache`);
  symlinkSync(join(run(folder, "npm", "config", "get", "cache").trim(), "_cacache"), `${folder}-cache/_cacache`);
  const once = ["--yes", "--prefer-offline", "--ignore-scripts", "--cache", `${folder}-cache`, "--package", tarball];
  run(folder, "npx", ...once, "eropsar", "init");
  run(folder, "npm", "install", "--no-audit", "--no-fund", "--prefer-offline");
  assert.match(run(folder, "npm", "test"), /pass 2/);

  // The starter's own ports may be taken on a developer's machine.
  for (const address of readFileSync(join(folder, "eropsar.yaml"), "utf8").match(/"127\.0\.0\.1:\d+"/g)) {
    const free = await freeAddress();
    edit("eropsar.yaml", (text) => text.replace(address, `"${free}"`));
  }
  const npx = spawn("npx", ["--no", "eropsar", "dev"], { cwd: folder, env, stdio: ["ignore", "pipe", "inherit"] });
  let output = "";
  npx.stdout.on("data", (data) => (output += data));
  let started = [];
  try {
    await until("eropsar dev is ready", () => output.includes("Ready"));
    assert.match(output, /^ +eropsar load$/m);
    assert.equal(JSON.parse(run(folder, "npx", "--no", "eropsar", "load", "--json")).target, "cluster starter");
  } finally {
    started = treeOf(npx.pid);
    npx.kill();
  }
  await until("dev has ended with npx", () => !started.some(isAlive)).finally(() => {
    for (const pid of started.filter(isAlive)) process.kill(pid, "SIGKILL");
  });

  // The handlers' types come from the .proto, so a field that it no longer has fails the build.
  edit("proto/counter.proto", (text) => text.replace("int32 amount", "int32 step"));
  assert.throws(
    () => run(folder, "npm", "run", "build"),
    ({ stdout }) => stdout.includes("'amount' does not exist"),
  );
}
