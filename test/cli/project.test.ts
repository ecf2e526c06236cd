import { spawn } from "node:child_process";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { credentials } from "@grpc/grpc-js";
import { expect, onTestFinished, test } from "vitest";
import { packagePath } from "../../src/base/package-path.js";
import { createProject } from "../../src/cli/new-project.js";
import { loadService } from "../../src/replica/featured-service.js";
import { eropsar, launch } from "../load/command.js";
import { call, newReplica, serviceClient, testCluster } from "../support/cluster.js";
import { isAlive, treeOf } from "../support/process-tree.js";
import { scratchFolder } from "../support/scratch.js";
import { until } from "../support/wait.js";

test("init, dev and load work in a row, and dev follows edits on the same data", async () => {
  const cwd = scratchFolder();
  const replica = await newReplica("a");
  const options = { cwd, env: { ...process.env, EROPSAR_REPLICAS: JSON.stringify([replica]) } };
  expect(await eropsar(["init"], options)).toMatchObject({ code: 0 });
  const { dependencies } = JSON.parse(readFileSync(join(cwd, "package.json"), "utf8"));
  expect(dependencies.eropsar).toBe(`file:vendor/${readdirSync(join(cwd, "vendor"))}`);
  const dev = launch(["dev"], options);
  const timesReady = () => dev.output.stdout.match(/^Ready/gm)?.length;
  await until("dev is ready", () => timesReady() === 1);

  const load = await eropsar(["load", "--duration", "0.5s", "--json"], options);
  expect(load.code, load.stderr).toBe(0);
  expect(JSON.parse(load.stdout)).toMatchObject({
    target: "cluster starter",
    priorities: [{ priority: 1 }, { priority: 9 }],
  });
  expect(await eropsar(["dev"], options)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("cannot listen on"),
  });

  const Counters = serviceClient(join(cwd, "proto/counter.proto"), "starter.Counters");
  const add = async () => {
    const client = new Counters(replica.address, credentials.createInsecure(), { "grpc.use_local_subchannel_pool": 1 });
    onTestFinished(() => client.close());
    return (await call(client, "Add", { name: "x", amount: 1 })).value;
  };
  expect(await add()).toBe("1");
  const file = join(cwd, "src/service.ts");
  const source = readFileSync(file, "utf8");
  writeFileSync(file, `${source} const = ;`);
  await until("dev names the mistake", () => dev.output.stderr.includes("service.ts: "));
  writeFileSync(file, source.replace("request.amount)", "request.amount * 10)"));
  await until("dev is ready again", () => timesReady() === 2);
  expect(await add()).toBe("11");

  dev.child.kill("SIGINT");
  expect(await dev.ended).toMatchObject({ code: 0 });
});

test("init adds to a CommonJS project, and replaces nothing", async () => {
  const manifest = { name: "mine", scripts: { build: "make" }, dependencies: { eropsar: "file:eropsar.tgz" } };
  const scripts = { ...manifest.scripts, test: 'echo "Error: no test specified" && exit 1' };
  const folder = scratchFolder({
    "package.json": JSON.stringify({ ...manifest, scripts }),
    "README.md": "mine",
    ".gitignore": "dist",
  });
  const read = (name) => readFileSync(join(folder, name), "utf8");
  createProject(folder);
  expect(JSON.parse(read("package.json"))).toMatchObject({
    ...manifest,
    scripts: { build: "make", dev: "eropsar dev", test: "npm run build && node --test" },
  });
  expect([read("README.md"), read(".gitignore")]).toEqual(["mine", "dist\nnode_modules\ndata\n"]);
  expect(read("src/generated/starter/Counters.ts")).toContain("interface CountersHandlers");
  expect(readdirSync(folder)).not.toContain("vendor");
  expect((await loadService(join(folder, "dist/service.js"))).methods).toHaveLength(2);

  const taken = scratchFolder({ "eropsar.yaml": "mine" });
  expect(() => createProject(taken)).toThrow("already has eropsar.yaml");
  expect(readdirSync(taken)).toEqual(["eropsar.yaml"]);
});

test("dev ends with the npx that started it, even if that is killed", async () => {
  const { configFile } = await testCluster({ size: 1 });
  const cwd = scratchFolder({ "package.json": "{}" });
  mkdirSync(join(cwd, "node_modules/.bin"), { recursive: true });
  const command = `#!/bin/sh\nexec '${process.execPath}' '${packagePath("dist/cli/main.js")}' "$@"\n`;
  writeFileSync(join(cwd, "node_modules/.bin/eropsar"), command, { mode: 0o755 });
  const npm = spawn("npx", ["--no", "--", "eropsar", "dev", "--config", configFile], {
    cwd,
    stdio: ["ignore", "pipe", "ignore"],
  });
  let output = "";
  npm.stdout.on("data", (data) => (output += data));
  let started = [];
  onTestFinished(() => {
    for (const pid of [...started, ...treeOf(npm.pid)].filter(isAlive)) process.kill(pid, "SIGKILL");
  });
  await until("dev is ready", () => output.includes("Ready"));
  started = treeOf(npm.pid);
  npm.kill("SIGKILL");
  await until("all has ended", () => !started.some(isAlive));
  expect(started.length).toBeGreaterThan(3);
});
