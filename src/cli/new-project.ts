import { execFileSync } from "node:child_process";
import { appendFileSync, copyFileSync, existsSync, mkdirSync, statSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { basename, dirname, join, relative, resolve } from "node:path";
import { UserError } from "../base/errors.js";
import { packagePath } from "../base/package-path.js";
import { readTextFile } from "../config/text-file.js";
import { filesUnder, type Manifest, readManifest, stripTypes } from "../service/project-build.js";
import { packOwnPackage } from "./own-package.js";

const STARTER = packagePath("examples/starter");
const IGNORED = ["node_modules", "dist", "data"];
const GENERATOR = "proto-loader-gen-types";
/** The first four are how a replica decodes messages. */
const GENERATOR_ARGUMENTS = [
  ...["--longs=String", "--enums=String", "--defaults", "--oneofs"],
  ...["--grpcLib=@grpc/grpc-js", "--importFileExtension=.js", "--outDir=src/generated", "proto/counter.proto"],
];
const TOOLS = ["@grpc/grpc-js", "@grpc/proto-loader", "@types/node", "typescript"];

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
  const theirs = manifestIn(folder);
  const packed = "eropsar" in dependenciesOf(theirs) ? undefined : packOwnPackage();
  const tarball = packed && `vendor/${packed.name}`;
  if (tarball && isTaken(tarball)) throw new UserError(`${resolve(folder)} already has ${tarball}; move it away`);

  for (const name of names) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    copyFileSync(join(STARTER, name), join(folder, name));
  }
  if (packed && tarball) {
    mkdirSync(join(folder, "vendor"), { recursive: true });
    writeFileSync(join(folder, tarball), packed.data);
    names.push(tarball);
  }
  writeFileSync(join(folder, "package.json"), `${JSON.stringify(completed(theirs, tarball), null, 2)}\n`);
  ignoreInGit(join(folder, ".gitignore"));
  stripTypes(folder);
  generateTypes(folder);
  return [...names, "src/generated/", "package.json", ".gitignore"].sort();
}

function manifestIn(folder: string): Manifest {
  const file = join(folder, "package.json");
  const name =
    basename(resolve(folder))
      .toLowerCase()
      .replace(/[^a-z0-9]+/g, "-")
      .replace(/^-|-$/g, "") || "service";
  return existsSync(file) ? readManifest(file) : ({ name, private: true, type: "module" } as Manifest);
}

function dependenciesOf({ dependencies, devDependencies }: Manifest): Record<string, string> {
  return { ...devDependencies, ...dependencies };
}

function completed(theirs: Manifest, tarball: string | undefined): Manifest {
  const ours = dependenciesOf(readManifest(packagePath("package.json")));
  const tools = TOOLS.filter((name) => !(name in dependenciesOf(theirs))).map((name) => [name, ours[name] ?? "*"]);
  // `npm init` writes a test script that only fails.
  const kept = Object.entries(theirs.scripts ?? {}).filter(([, script]) => !/no test specified/.test(script));
  return {
    ...theirs,
    scripts: {
      generate: [GENERATOR, ...GENERATOR_ARGUMENTS].join(" "),
      build: "npm run generate && tsc",
      test: "npm run build && node --test",
      dev: "eropsar dev",
      load: "eropsar load",
      ...Object.fromEntries(kept),
    },
    dependencies: { ...theirs.dependencies, ...(tarball && { eropsar: `file:${tarball}` }) },
    devDependencies: { ...theirs.devDependencies, ...Object.fromEntries(tools) },
  };
}

/** With our own copy of the generator, so that an editor has the types before the first build. */
function generateTypes(folder: string): void {
  const manifest = createRequire(import.meta.url).resolve("@grpc/proto-loader/package.json");
  const { bin } = readManifest(manifest) as { bin: Record<typeof GENERATOR, string> };
  execFileSync(process.execPath, [join(dirname(manifest), bin[GENERATOR]), ...GENERATOR_ARGUMENTS], { cwd: folder });
}

function ignoreInGit(file: string): void {
  const text = existsSync(file) ? readTextFile(file) : "";
  const missing = IGNORED.filter((name) => !text.split("\n").includes(name));
  appendFileSync(file, `${/[^\n]$/.test(text) ? "\n" : ""}${missing.map((name) => `${name}\n`).join("")}`);
}
