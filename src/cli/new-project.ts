import { appendFileSync, copyFileSync, existsSync, mkdirSync, statSync, writeFileSync } from "node:fs";
import { basename, dirname, join, relative, resolve } from "node:path";
import { UserError } from "../base/errors.js";
import { packagePath } from "../base/package-path.js";
import { readTextFile } from "../config/text-file.js";
import { filesUnder, type Manifest, readManifest, stripTypes } from "../service/project-build.js";

const STARTER = packagePath("examples/starter");
const IGNORED = ["node_modules", "dist", "data"];

/** Copies the starter into a folder and builds it. It adds to package.json and .gitignore, and replaces nothing. */
export function createProject(folder: string): string[] {
  if (statSync(folder, { throwIfNoEntry: false })?.isDirectory() === false) {
    throw new UserError(`${folder} is a file; name a folder`);
  }
  const isTaken = (name: string): boolean => existsSync(join(folder, name));
  const names = filesUnder(STARTER, /./)
    .map((file) => relative(STARTER, file))
    .filter((name) => name !== "README.md" || !isTaken(name));
  const taken = [...new Set([...names, "src", "dist"])].filter(isTaken);
  if (taken.length > 0) {
    throw new UserError(`${resolve(folder)} already has ${taken.join(", ")}; name a new folder: eropsar init FOLDER`);
  }
  const manifest = manifestFor(folder);

  for (const name of names) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    copyFileSync(join(STARTER, name), join(folder, name));
  }
  writeFileSync(join(folder, "package.json"), `${JSON.stringify(manifest, null, 2)}\n`);
  ignoreInGit(join(folder, ".gitignore"));
  stripTypes(folder);
  return [...names, "package.json", ".gitignore"].sort();
}

function manifestFor(folder: string): Manifest {
  const ours = readManifest(packagePath("package.json")) as Manifest & { version: string };
  const file = join(folder, "package.json");
  const name =
    basename(resolve(folder))
      .toLowerCase()
      .replace(/[^a-z0-9]+/g, "-")
      .replace(/^-|-$/g, "") || "service";
  const theirs: Manifest = existsSync(file)
    ? readManifest(file)
    : ({ name, private: true, type: "module" } as Manifest);
  const declared = { ...theirs.dependencies, ...theirs.devDependencies };
  const unlessDeclared = (wanted: Record<string, string | undefined>): Record<string, string> =>
    Object.fromEntries(Object.entries(wanted).flatMap(([key, range = "*"]) => (key in declared ? [] : [[key, range]])));
  const tools = { "@types/node": ours.devDependencies?.["@types/node"], typescript: ours.devDependencies?.typescript };
  return {
    ...theirs,
    scripts: { build: "tsc", dev: "eropsar dev", load: "eropsar load", ...theirs.scripts },
    dependencies: { ...theirs.dependencies, ...unlessDeclared({ eropsar: `^${ours.version}` }) },
    devDependencies: { ...theirs.devDependencies, ...unlessDeclared(tools) },
  };
}

function ignoreInGit(file: string): void {
  const text = existsSync(file) ? readTextFile(file) : "";
  const missing = IGNORED.filter((name) => !text.split("\n").includes(name));
  appendFileSync(file, `${/[^\n]$/.test(text) ? "\n" : ""}${missing.map((name) => `${name}\n`).join("")}`);
}
