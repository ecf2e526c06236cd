import { existsSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import Database from "better-sqlite3";
import { messageOf, UserError } from "../base/errors.js";

export interface Addon {
  /** Of better-sqlite3. */
  readonly version: string;
  /** Whether it was compiled against the headers of Node 24.19 or later, which give each object a cleanup hook. */
  removesCleanupHooks(): boolean;
}

/** Why this addon would crash on this Node, with no error to catch, and what to do about it. */
export function knownCrash(node: string, addon: Addon): string | undefined {
  const [major = 0, minor = 0] = node.split(".").map(Number);
  const is13 = Number.parseInt(addon.version, 10) >= 13;
  const pair = `better-sqlite3 ${addon.version} crashes on Node ${node}`;
  if (is13 && major < 22) return `${pair}; use Node 22 or later, or run: npm install better-sqlite3@12`;
  if (!is13 && major === 24 && minor <= 21 && addon.removesCleanupHooks()) {
    return `${pair} when it is compiled from source; use Node 24.22 or later, or run: npm install better-sqlite3@13`;
  }
  return undefined;
}

/** Refuses an addon that cannot be loaded, or that would end the process at some later moment. */
export function checkSqliteAddon(): void {
  const manifest = createRequire(import.meta.url).resolve("better-sqlite3/package.json");
  const binary = join(dirname(manifest), "build/Release/better_sqlite3.node");
  const { version } = JSON.parse(readFileSync(manifest, "utf8"));
  const removesCleanupHooks = (): boolean =>
    existsSync(binary) && readFileSync(binary).includes("RemoveEnvironmentCleanupHook");
  const crash = knownCrash(process.versions.node, { version, removesCleanupHooks });
  if (crash !== undefined) throw new UserError(crash);
  try {
    new Database(":memory:").close();
  } catch (error) {
    const cause = messageOf(error)
      .replace(/ Tried:.*/s, "")
      .replaceAll("\n", " ");
    const build = "npm pkg set allowScripts.better-sqlite3=true --json && npm rebuild better-sqlite3";
    const remedy = version.startsWith("12.") ? build : `npm install better-sqlite3@12 && ${build}`;
    throw new UserError(
      `better-sqlite3 ${version} has no addon that loads here (${cause}); to build one, run: ${remedy}`,
    );
  }
}
