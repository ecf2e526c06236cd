import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import type { PackageDefinition } from "@grpc/proto-loader";
import { messageOf, UserError } from "../base/errors.js";
import { checkModuleShape, type ServiceModule } from "./module.js";
import { loadProtos } from "./protos.js";

/** What each thread needs to run a service. */
export interface LoadedModule {
  /** Absolute. An object that the user's own process gave has none, and cannot run on another thread. */
  readonly modulePath: string | undefined;
  readonly module: ServiceModule;
  readonly migrations: readonly string[];
  readonly packageDefinition: PackageDefinition;
}

export function folderOf(modulePath: string | undefined): string {
  return modulePath === undefined ? process.cwd() : dirname(modulePath);
}

export async function readModule(source: string | ServiceModule): Promise<LoadedModule> {
  const modulePath = typeof source === "string" ? resolve(source) : undefined;
  const module = checkModuleShape(modulePath === undefined ? source : await importDefault(modulePath));
  const packageDefinition = loadProtos(module, folderOf(modulePath));
  return { modulePath, module, migrations: module.migrations ?? [], packageDefinition };
}

async function importDefault(path: string): Promise<unknown> {
  if (!existsSync(path)) throw new UserError("the file does not exist");
  try {
    const { default: exported } = await import(pathToFileURL(path).href);
    // TypeScript's CommonJS output nests the default export.
    return exported?.__esModule ? exported.default : exported;
  } catch (error) {
    throw new UserError(`it cannot be imported: ${messageOf(error)}`, { cause: error });
  }
}
