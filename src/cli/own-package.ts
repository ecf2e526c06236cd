import { spawnSync } from "node:child_process";
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { UserError } from "../base/errors.js";
import { packagePath } from "../base/package-path.js";

const TIMEOUT_MS = 120_000;

/**
 * Packs the copy of eropsar that is running. Where it came from may be unknown, gone, or changed since, and a
 * tarball in the project also installs on a colleague's machine.
 */
export function packOwnPackage(): { readonly name: string; readonly data: Buffer } {
  // Without scripts, which would build from a source that an installed copy does not have.
  const { scripts: _scripts, ...manifest } = JSON.parse(readFileSync(packagePath("package.json"), "utf8"));
  const folder = mkdtempSync(join(tmpdir(), "eropsar-"));
  try {
    const filter = (path: string): boolean => basename(path) !== "node_modules";
    for (const name of manifest.files) cpSync(packagePath(name), join(folder, name), { recursive: true, filter });
    writeFileSync(join(folder, "package.json"), JSON.stringify(manifest, null, 2));
    // Through a shell, because npm is a batch file on Windows.
    const { stderr, error } = spawnSync("npm pack --loglevel error --pack-destination .", {
      cwd: folder,
      shell: true,
      encoding: "utf8",
      timeout: TIMEOUT_MS,
    });
    const name = readdirSync(folder).find((file) => file.endsWith(".tgz"));
    if (name !== undefined && error === undefined) return { name, data: readFileSync(join(folder, name)) };
    const cause = error?.message ?? stderr.trim();
    throw new UserError(`npm cannot pack this copy of eropsar (${cause}); install eropsar in the folder before init`);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
