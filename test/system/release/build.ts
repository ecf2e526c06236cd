import { execFileSync } from "node:child_process";
import { mkdtempSync, realpathSync, rmSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { packagePath } from "../../../src/base/package-path.js";

/** The first release, which wrote version 1 of every file and of the peer protocol. */
const COMMIT = "5ebca78";

/** Builds it from this repository's history, with today's dependencies. */
export function buildFirstRelease() {
  const folder = mkdtempSync(join(tmpdir(), "eropsar-"));
  const paths = ["src", "proto", "package.json", "tsconfig.json"];
  const input = execFileSync("git", ["archive", COMMIT, ...paths], { cwd: packagePath("."), maxBuffer: 2 ** 26 });
  execFileSync("tar", ["-x", "-C", folder], { input });
  symlinkSync(realpathSync(packagePath("node_modules")), join(folder, "node_modules"));
  execFileSync(packagePath("node_modules/.bin/tsc"), ["--noCheck", "--declaration", "false"], { cwd: folder });
  return {
    main: join(folder, "dist/cli/main.js"),
    index: join(folder, "dist/index.js"),
    remove: () => rmSync(folder, { recursive: true }),
  };
}
