import { mkdirSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, join } from "node:path";

/** The environment without what `npm run` has pointed at the repository, of which other installs must know nothing. */
export function outsideEnv() {
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_local_prefix)/.test(name)),
  );
  // npm puts the tools of the project, and of every folder above it, first.
  env.PATH = env.PATH.split(delimiter)
    .filter((folder) => !(folder.endsWith("node_modules/.bin") && process.cwd().startsWith(join(folder, "../.."))))
    .join(delimiter);
  return env;
}

/** A folder that stays between runs. */
export function cacheFolder(name) {
  const folder = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "eropsar", name);
  mkdirSync(folder, { recursive: true });
  return folder;
}
