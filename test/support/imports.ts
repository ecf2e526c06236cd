import { readFileSync } from "node:fs";
import { posix } from "node:path";
import { packagePath } from "../../src/base/package-path.js";

/** The files and packages that are loaded together with a built file, itself included. */
export function loadedWith(entry) {
  const loaded = new Set([entry]);
  for (const file of loaded) {
    if (!file.startsWith("dist/")) continue;
    for (const [, path] of readFileSync(packagePath(file), "utf8").matchAll(
      /^(?:import|export) [^;=(]*?"([^"]+)";$/gm,
    )) {
      loaded.add(path.startsWith(".") ? posix.join(posix.dirname(file), path) : path);
    }
  }
  return [...loaded];
}
