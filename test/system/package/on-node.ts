// npm run test:node -- RELEASE [package [pack|git] | what vitest takes]
// Runs tests on another release of Node, with the npm and the better-sqlite3 that a new user of it would get.
// With a release alone, it runs the whole suite and then the check of the package.
import { execFileSync, spawnSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { packagePath } from "../../../src/base/package-path.js";
import { cacheFolder, outsideEnv } from "./outside.js";

const ROOT = packagePath("");
const NODE_PACKAGE = `node-linux-${process.arch}`;
const [release = "", ...tests] = process.argv.slice(2);
if (!/^\d+(\.\d+){0,2}$/.test(release) || process.platform !== "linux") {
  console.error("usage, on Linux: npm run test:node -- 24 [test/client ...]");
  process.exit(2);
}

const home = cacheFolder(`node-${release}`);
const tree = join(home, "tree");
const installed = (name, ...parts) => join(home, name, "node_modules", name, ...parts);
const env = outsideEnv();
const git = (...args) => execFileSync("git", args, { cwd: ROOT, encoding: "utf8" });

function run(cwd, command, ...args) {
  const { status, error } = spawnSync(command, args, { cwd, env, stdio: "inherit" });
  if (status === 0) return;
  console.error(`${[command, ...args].join(" ")} failed in ${cwd}`, error?.message ?? "");
  process.exit(status ?? 1);
}

/** Does `work` unless an earlier run has finished it for the same `input`. */
function unlessDone(name, input, work) {
  const stamp = join(home, `${name}.done`);
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === input) return;
  rmSync(stamp, { force: true });
  work();
  writeFileSync(stamp, input);
}

function install(name, range) {
  const folder = join(home, name);
  unlessDone(name, range, () => {
    rmSync(folder, { recursive: true, force: true });
    mkdirSync(folder);
    const manifest = { dependencies: { [name]: range }, allowScripts: { "better-sqlite3": true } };
    writeFileSync(join(folder, "package.json"), JSON.stringify(manifest));
    run(folder, "npm", "install", "--no-audit", "--no-fund");
  });
  env.PATH = join(folder, "node_modules/.bin") + delimiter + env.PATH;
}

function copyTree() {
  mkdirSync(tree, { recursive: true });
  for (const name of readdirSync(tree)) if (name !== "node_modules") rmSync(join(tree, name), { recursive: true });
  for (const file of git("ls-files", "-z", "--cached", "--others", "--exclude-standard").split("\0")) {
    if (file !== "" && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(tree, file));
  }
  // Some tests read the history.
  writeFileSync(join(tree, ".git"), `gitdir: ${git("rev-parse", "--absolute-git-dir")}`);
  unlessDone("tree", readFileSync(join(tree, "package-lock.json"), "utf8"), () => {
    run(tree, "npm", "ci", "--ignore-scripts", "--no-audit", "--no-fund", "--prefer-offline");
    rmSync(join(tree, "node_modules/better-sqlite3"), { recursive: true });
    symlinkSync(installed("better-sqlite3"), join(tree, "node_modules/better-sqlite3"));
  });
}

install(NODE_PACKAGE, release);
env.PATH = installed(NODE_PACKAGE, "bin") + delimiter + env.PATH;
env.npm_config_nodedir = installed(NODE_PACKAGE);
// Of a range, npm takes the newest release whose `engines` allow the Node that it runs on.
install("npm", ">=11");
install("better-sqlite3", JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8")).dependencies["better-sqlite3"]);
copyTree();

const versionOf = (name) => `${name} ${JSON.parse(readFileSync(installed(name, "package.json"), "utf8")).version}`;
console.log(`${[NODE_PACKAGE, "npm", "better-sqlite3"].map(versionOf).join(", ")}, in ${tree}`);
if (tests[0] !== "package") run(tree, "npm", "test", "--", ...tests);
if (tests[0] === "package" || tests.length === 0) run(tree, "npm", "run", "test:package", "--", ...tests.slice(1));
