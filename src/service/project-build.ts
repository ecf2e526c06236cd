import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { basename, dirname, join, relative, sep } from "node:path";
import { transform } from "sucrase";
import { messageOf, UserError } from "../base/errors.js";
import { readTextFile } from "../config/text-file.js";
import { compilerOf, tsconfigOf } from "./project-compiler.js";

const MAX_FILES = 5000;

/** The project's folder, if its tsconfig builds the service, or if that is its dist/NAME.js and has a src/NAME.ts. */
export function typeScriptProjectOf(service: string): string | undefined {
  return conventionalProjectOf(service) ?? describedProjectOf(service, dirname(service));
}

function describedProjectOf(service: string, folder: string): string | undefined {
  if (tsconfigOf(folder) === undefined) {
    const isTop = existsSync(join(folder, "package.json")) || dirname(folder) === folder;
    return isTop ? undefined : describedProjectOf(service, dirname(folder));
  }
  const compiler = service.startsWith(folder + sep) && dirname(service) !== folder ? compilerOf(folder) : undefined;
  if (compiler === undefined || !service.startsWith(compiler.outDir + sep)) return undefined;
  const source = basename(service).replace(/js$/, "ts");
  return compiler.sources.some((file) => basename(file) === source) ? folder : undefined;
}

function conventionalProjectOf(service: string): string | undefined {
  const project = dirname(dirname(service));
  const source = join(project, "src", basename(service).replace(/\.js$/, ".ts"));
  return basename(dirname(service)) === "dist" && source.endsWith(".ts") && existsSync(source) ? project : undefined;
}

/** Builds as the tsconfig says, with the project's own TypeScript. Without one, it strips the types. */
export function buildProject(project: string, service: string): void {
  const compiler = compilerOf(project);
  if (compiler !== undefined && service.startsWith(compiler.outDir + sep)) {
    const before = statSync(service, { throwIfNoEntry: false })?.mtimeMs;
    compiler.compile();
    if (compiler.isIncremental ? existsSync(service) : statSync(service, { throwIfNoEntry: false })?.mtimeMs !== before)
      return;
  }
  // The tsconfig, if any, puts its files elsewhere.
  if (conventionalProjectOf(service) === project) stripTypes(project);
  else throw new UserError(`${tsconfigOf(project)} does not build ${service}; check its rootDir and outDir`);
}

/** Compiles src/ into dist/ as tsc would, without checking types, so that it is quick and needs nothing installed. */
export function stripTypes(project: string): void {
  const manifest = join(project, "package.json");
  const isModule = existsSync(manifest) && readManifest(manifest).type === "module";
  const sources = filesUnder(join(project, "src"), /(?<!\.d)\.ts$/);
  // Nothing is written until everything has compiled.
  const outputs = sources.map((source) => {
    try {
      const transforms = isModule ? (["typescript"] as const) : (["typescript", "imports"] as const);
      const { code } = transform(readFileSync(source, "utf8"), {
        transforms: [...transforms],
        disableESTransforms: true,
      });
      if (hasDecorators(code)) {
        throw new Error(
          "decorators need a tsconfig.json with an outDir, and the project's own TypeScript: npm install -D typescript",
        );
      }
      return { code, file: join(project, "dist", relative(join(project, "src"), source).replace(/\.ts$/, ".js")) };
    } catch (error) {
      throw new UserError(`${source}: ${messageOf(error)}`);
    }
  });
  for (const { code, file } of outputs) {
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, code);
  }
}

/** sucrase leaves them in, and Node cannot run them. */
function hasDecorators(code: string): boolean {
  return /^\s*@\w/m.test(code.replace(/\/\*[\s\S]*?\*\/|\/\/.*|(["'`])(?:\\[\s\S]|(?!\1)[^\\])*\1/g, ""));
}

export interface Manifest {
  type?: string;
  scripts?: Record<string, string>;
  dependencies?: Record<string, string>;
  devDependencies?: Record<string, string>;
}

export function readManifest(file: string): Manifest {
  const text = readTextFile(file);
  try {
    return { ...JSON.parse(text) };
  } catch (error) {
    throw new UserError(`${file}: ${messageOf(error)}`);
  }
}

/** A text that changes when a source file under `folder` does. */
export function sourceStamp(folder: string, skipped: readonly string[]): string {
  const outDir = compilerOf(folder)?.outDir;
  const pattern = /\.([cm]?[jt]s|proto|sql)$|^(tsconfig.*|_journal)\.json$/;
  const files = filesUnder(folder, pattern, outDir === undefined ? skipped : [...skipped, outDir]);
  return files.map((file) => `${file} ${statSync(file, { throwIfNoEntry: false })?.mtimeMs}`).join("\n");
}

export function filesUnder(root: string, pattern: RegExp, skipped: readonly string[] = []): string[] {
  const files: string[] = [];
  const folders = [root];
  for (const folder of folders) {
    for (const entry of readdirSync(folder, { withFileTypes: true })) {
      const path = join(folder, entry.name);
      if (entry.name.startsWith(".") || entry.name === "node_modules" || skipped.includes(path)) continue;
      if (entry.isDirectory()) folders.push(path);
      else if (pattern.test(entry.name)) files.push(path);
    }
    if (files.length + folders.length > MAX_FILES) {
      throw new UserError(
        `${root} has over ${MAX_FILES} source files and folders; give the service a folder of its own`,
      );
    }
  }
  return files;
}
