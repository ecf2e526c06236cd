import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import type { PackageDefinition } from "@grpc/proto-loader";
import { messageOf, UserError } from "../base/errors.js";
import type { Migrations, StateSchema } from "../state/state-file.js";
import { fromDefinitions } from "./definitions.js";
import { type ContextMethod, type Extensions, merged } from "./extension.js";
import { RunContext } from "./handlers/context.js";
import { readMigrationFolder } from "./migration-folder.js";
import type { ServiceModule } from "./module.js";
import { checkModuleShape } from "./module-check.js";
import { findProtos, loadProtos, type ProtoFiles, pathOf } from "./protos.js";

/** What each thread needs to run a service. */
export interface LoadedModule extends StateSchema {
  /** Absolute. An object that the user's own process gave has none, and cannot run on another thread. */
  readonly modulePath: string | undefined;
  readonly module: ServiceModule;
  /** The services and their codecs, from `definitions` or else from `proto`. */
  readonly packageDefinition: PackageDefinition;
  readonly protos: ProtoFiles | undefined;
  readonly extensions: Extensions;
  readonly contextMethods: Readonly<Record<string, ContextMethod>>;
}

export function folderOf(modulePath: string | undefined): string {
  return modulePath === undefined ? process.cwd() : dirname(modulePath);
}

export async function readModule(
  source: string | ServiceModule,
  extensions: Extensions,
  readFolder: (folder: string) => Migrations = readMigrationFolder,
): Promise<LoadedModule> {
  const modulePath = typeof source === "string" ? resolve(source) : undefined;
  const exported = modulePath === undefined ? source : await importDefault(modulePath);
  const module = checkModuleShape(exported, merged(extensions, "moduleKeys"));
  const contextMethods = merged(extensions, "contextMethods");
  for (const name of Object.keys(contextMethods)) RunContext.extend(name);
  const folder = folderOf(modulePath);
  const protos = findProtos(module, folder);
  const described = protos && loadProtos(protos, module.protoOptions);
  const { definitions, migrations = [] } = module;
  const isFolder = typeof migrations === "string" || migrations instanceof URL;
  return {
    modulePath,
    module,
    ...(isFolder ? readFolder(resolve(folder, pathOf(migrations))) : { migrations }),
    featureTables: extensions.all.map(({ tables = "" }) => tables).join("\n"),
    packageDefinition: definitions ? fromDefinitions(definitions, described) : (described ?? {}),
    protos,
    extensions,
    contextMethods,
  };
}

async function importDefault(path: string): Promise<unknown> {
  if (!existsSync(path)) throw new UserError("the file does not exist");
  try {
    const { default: exported } = await import(pathToFileURL(path).href);
    // TypeScript's CommonJS output nests the default export. It may be a promise, as such a module cannot await.
    return await (exported?.__esModule ? exported.default : exported);
  } catch (error) {
    throw new UserError(`it cannot be imported: ${messageOf(error)}`, { cause: error });
  }
}
