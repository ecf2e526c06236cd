// npm run test:package [-- pack|git]
// Installs the package into empty folders, from `npm pack` and from the git URL of HEAD, and uses it as a newcomer would.
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { publint } from "publint";
import { formatMessage } from "publint/utils";
import { packagePath } from "../../../src/base/package-path.js";
import { freeAddress } from "../../support/ports.js";
import { until } from "../../support/wait.js";
import { useFromCommonJs } from "./commonjs.js";
import { spendFirstMinutes } from "./first-minutes.js";
import { cacheFolder, outsideEnv } from "./outside.js";

const ROOT = packagePath("");
const STEP_TIMEOUT_MS = 600_000;
const scratch = mkdtempSync(join(tmpdir(), "eropsar-package-"));
const env = outsideEnv();
env.npm_config_better_sqlite3_local_prebuilds = cacheFolder(`sqlite-for-node-${process.versions.node}`);
const git = (...args) => execFileSync("git", args, { cwd: ROOT, encoding: "utf8" }).trim();

const CONSUMER = `import * as eropsar from "eropsar";
import { clientInterceptor, type ServiceModule } from "eropsar";

export const names: string[] = Object.keys(eropsar);
export const interceptor = clientInterceptor({ clientId: "buyer" });
// @ts-expect-error: the types are real ones, and know that a client id is text
export const wrong = () => clientInterceptor({ clientId: 7 });
export const service: ServiceModule = { proto: "x.proto", services: ({ db }) => ({ "x.X": { Get: () => db.prepare("SELECT 1").get() } }) };
`;

function run(folder, command, ...args) {
  const startedAt = performance.now();
  const output = execFileSync(command, args, {
    cwd: folder,
    env,
    encoding: "utf8",
    timeout: STEP_TIMEOUT_MS,
    stdio: "pipe",
  });
  console.log(`ok  ${[command, ...args].join(" ")}  (${((performance.now() - startedAt) / 1000).toFixed(1)} s)`);
  return output;
}

/** Offers a project's compiled SQLite addon, if it has one, as a prebuilt binary, which saves minutes in each install. */
function reuseCompiledSqlite(project) {
  const folder = join(project, "node_modules/better-sqlite3");
  const addon = "build/Release/better_sqlite3.node";
  if (!existsSync(join(folder, addon))) return;
  const { version } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
  const name = `better-sqlite3-v${version}-node-v${process.versions.modules}-${process.platform}-${process.arch}.tar.gz`;
  execFileSync("tar", ["czf", join(env.npm_config_better_sqlite3_local_prebuilds, name), "-C", folder, addon]);
}

async function lint(tarball) {
  const { messages, pkg } = await publint({
    pack: { tarball: new Uint8Array(readFileSync(tarball)).buffer },
    strict: true,
  });
  const problems = messages.filter(({ type }) => type !== "suggestion");
  assert.deepEqual(
    problems.map((message) => formatMessage(message, pkg)),
    [],
  );
  console.log("ok  publint");
}

async function useAsNewcomer(name, source) {
  const folder = join(scratch, name);
  mkdirSync(folder);
  const eropsar = (...args) => run(folder, "npx", "--no", "eropsar", ...args);
  if (source.startsWith("git+")) writeFileSync(join(folder, ".npmrc"), "allow-git=root\n");
  run(folder, "npm", "install", "--prefix", ".", "--no-audit", "--no-fund", "--prefer-offline", source);
  const sqlite = JSON.parse(readFileSync(join(folder, "node_modules/better-sqlite3/package.json"), "utf8"));
  assert.equal(Number.parseInt(sqlite.version, 10), Number.parseInt(process.versions.node, 10) < 22 ? 12 : 13);
  assert.match(eropsar("demo"), /equal/);
  eropsar("init");

  // The starter's own ports may be taken on a developer's machine.
  let config = readFileSync(join(folder, "eropsar.yaml"), "utf8");
  for (const address of config.match(/127\.0\.0\.1:\d+/g))
    config = config.replace(`"${address}"`, `"${await freeAddress()}"`);
  writeFileSync(join(folder, "eropsar.yaml"), config);

  const dev = spawn("npx", ["--no", "eropsar", "dev"], {
    cwd: folder,
    env,
    detached: true,
    stdio: ["ignore", "pipe", "inherit"],
  });
  const ended = once(dev, "close");
  try {
    let output = "";
    dev.stdout.on("data", (data) => (output += data));
    await until("eropsar dev is ready", () => output.includes("Ready"));
    const results = JSON.parse(eropsar("load", "--json", "--report", "report.html"));
    assert.equal(results.target, "cluster starter");
    assert.deepEqual(
      results.priorities.map(({ priority }) => priority),
      [1, 9],
    );
    assert.ok(existsSync(join(folder, "report.html")));
  } finally {
    process.kill(-dev.pid, "SIGINT");
    await ended;
  }
  return folder;
}

function compileStrictly(folder) {
  for (const command of ["install", "ci"]) run(folder, "npm", command, "--no-audit", "--no-fund", "--prefer-offline");
  run(folder, "npm", "run", "build");
  run(folder, "npx", "--no", "eropsar", "load", "--local", "--duration", "1s");
  writeFileSync(join(folder, "consumer.mts"), CONSUMER);
  const strictest = {
    strict: true,
    exactOptionalPropertyTypes: true,
    noUncheckedIndexedAccess: true,
    skipLibCheck: false,
  };
  const compilerOptions = { ...strictest, module: "NodeNext", target: "ES2022", types: ["node"], outDir: "out" };
  writeFileSync(join(folder, "strict.json"), JSON.stringify({ compilerOptions, files: ["consumer.mts"] }));
  run(folder, "npx", "--no", "--", "tsc", "--project", "strict.json");
  run(folder, "node", "out/consumer.mjs");
}

async function fromPack() {
  const tarball = join(scratch, run(ROOT, "npm", "pack", "--pack-destination", scratch).trim().split("\n").at(-1));
  await lint(tarball);
  await spendFirstMinutes(join(scratch, "first-minutes"), tarball, run, env);
  const folder = await useAsNewcomer("from-pack", tarball);
  compileStrictly(folder);
  await useFromCommonJs(folder, run);
}

/** Both of the README's ways to start. */
async function fromGit() {
  const url = pathToFileURL(git("rev-parse", "--path-format=absolute", "--git-common-dir")).href;
  const clone = join(scratch, "clone");
  git("clone", "--quiet", "--no-checkout", url, clone);
  git("-C", clone, "checkout", "--quiet", git("rev-parse", "HEAD"));
  run(clone, "npm", "ci", "--no-audit", "--no-fund", "--prefer-offline");
  reuseCompiledSqlite(clone);
  assert.match(run(clone, "npm", "run", "demo"), /equal/);
  await useAsNewcomer("from-git", `git+${pathToFileURL(clone)}`);
}

try {
  const [only] = process.argv.slice(2);
  assert.ok([undefined, "pack", "git"].includes(only), "the argument is pack, git or nothing");
  reuseCompiledSqlite(ROOT);
  if (only !== "git") await fromPack();
  if (only !== "pack") await fromGit();
} finally {
  rmSync(scratch, { recursive: true, force: true, maxRetries: 5 });
}
