import { spawnSync } from "node:child_process";
import { existsSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, resolve } from "node:path";
import { UserError } from "../base/errors.js";

const TIMEOUT_MS = 300_000;
const MAX_OUTPUT_BYTES = 64 * 1024 * 1024;

/** A project's own TypeScript. It is run as a command, which is all that releases 5 and 7 have in common. */
export interface Compiler {
  readonly outDir: string;
  readonly sources: readonly string[];
  /** It leaves alone what has not changed. */
  readonly isIncremental: boolean;
  /** Throws for a syntax error, but not for a type error. */
  compile(): void;
}

interface ShownConfig {
  readonly compilerOptions?: {
    outDir?: string;
    noEmit?: boolean;
    emitDeclarationOnly?: boolean;
    incremental?: boolean;
    composite?: boolean;
  };
  readonly files?: readonly string[];
}

const known = new Map<string, { readonly stamp: string; readonly compiler: Compiler | undefined }>();

/** Nest's projects keep their tests out of the build with a second file. */
export function tsconfigOf(project: string): string | undefined {
  return ["tsconfig.build.json", "tsconfig.json"].map((name) => join(project, name)).find((file) => existsSync(file));
}

/** Undefined if TypeScript is not installed, or if the tsconfig leaves the building to another tool. */
export function compilerOf(project: string): Compiler | undefined {
  const tsconfig = tsconfigOf(project);
  const typescript = tsconfig && installedFor(tsconfig);
  if (!tsconfig || !typescript) return undefined;
  const stamp = `${tsconfig} ${statSync(tsconfig).mtimeMs}`;
  if (known.get(project)?.stamp !== stamp) known.set(project, { stamp, compiler: describe(tsconfig, typescript) });
  return known.get(project)?.compiler;
}

function installedFor(tsconfig: string): { tsc: string; version: string } | undefined {
  const require = createRequire(tsconfig);
  try {
    const manifest = require.resolve("typescript/package.json");
    const { bin, version } = require(manifest) as { bin: { tsc: string }; version: string };
    return { tsc: resolve(dirname(manifest), bin.tsc), version };
  } catch {
    return undefined;
  }
}

function describe(tsconfig: string, { tsc, version }: { tsc: string; version: string }): Compiler | undefined {
  const project = dirname(tsconfig);
  const run = (...flags: string[]): { output: string; failed: boolean } => {
    const options = { cwd: project, encoding: "utf8", timeout: TIMEOUT_MS, maxBuffer: MAX_OUTPUT_BYTES } as const;
    const { stdout, stderr, status, error } = spawnSync(process.execPath, [tsc, "-p", tsconfig, ...flags], options);
    return status === 0
      ? { output: stdout, failed: false }
      : { output: error?.message ?? stdout + stderr, failed: true };
  };
  const shown = run("--showConfig");
  if (shown.failed) return undefined;
  const { compilerOptions: { outDir, noEmit, emitDeclarationOnly, incremental, composite } = {}, files = [] } =
    JSON.parse(shown.output) as ShownConfig;
  if (outDir === undefined || noEmit || emitDeclarationOnly) return undefined;
  // Before 5.6 it cannot be told to leave types unchecked, so a type error must not hold back the files.
  const checksTypes = version.localeCompare("5.6", "en", { numeric: true }) < 0;
  return {
    outDir: resolve(project, outDir),
    sources: files.map((file) => resolve(project, file)),
    isIncremental: Boolean(incremental || composite),
    compile() {
      const { output, failed } = checksTypes ? run("--noEmitOnError", "false") : run("--noCheck", "--noEmitOnError");
      if (!failed || (checksTypes && /error TS/.test(output) && !/error TS1\d{3}:/.test(output))) return;
      throw new UserError(`TypeScript ${version} cannot build ${tsconfig}:\n${output.trim()}`);
    },
  };
}
