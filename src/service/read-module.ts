import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import type { PackageDefinition } from "@grpc/proto-loader";
import { messageOf, UserError } from "../base/errors.js";
import type { Migrations, StateSchema } from "../state/state-file.js";
import { fromDefinitions } from "./definitions.js";
import { type CheckedAgainst, type ContextMethod, type Extensions, merged } from "./extension.js";
import { RunContext } from "./handlers/context.js";
import { readMigrationFolder } from "./migration-folder.js";
import type { ServiceModule } from "./module.js";
import { checkModuleShape, isObject } from "./module-check.js";
import { findProtos, loadProtos, methodsIn, type ProtoFiles, pathOf } from "./protos.js";

/** What each thread needs to run a service. */
export interface LoadedModule extends StateSchema, CheckedAgainst {
  /** Absolute. An object that the user's own process gave has none, and cannot run on another thread. */
  readonly modulePath: string | undefined;
  /** The services and their codecs, from `definitions` or else from `proto`. */
  readonly packageDefinition: PackageDefinition;
  readonly protos: ProtoFiles | undefined;
  readonly extensions: Extensions;
  readonly contextMethods: Readonly<Record<string, ContextMethod>>;
}

/** Stands for `services` in a module whose methods all come from other factories. */
export const NO_SERVICES = (): Record<string, never> => ({});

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
  const module = checkModuleShape(withServices(exported, extensions), merged(extensions, "moduleKeys"));
  const contextMethods = merged(extensions, "contextMethods");
  for (const name of Object.keys(contextMethods)) RunContext.extend(name);
  const folder = folderOf(modulePath);
  const protos = findProtos(module, folder);
  const described = protos && loadProtos(protos, module.protoOptions);
  const { definitions, migrations = [] } = module;
  const isFolder = typeof migrations === "string" || migrations instanceof URL;
  const packageDefinition = definitions ? fromDefinitions(definitions, described) : (described ?? {});
  return {
    modulePath,
    module,
    ...(isFolder ? readFolder(resolve(folder, pathOf(migrations))) : { migrations }),
    featureTables: extensions.all.map(({ tables = "" }) => tables).join("\n"),
    packageDefinition,
    declared: new Map(methodsIn(packageDefinition).map((method) => [method.path, method])),
    protos,
    extensions,
    contextMethods,
  };
}

/** Having `services` is what says that a module's state is in SQLite. */
function withServices(exported: unknown, { all }: Extensions): unknown {
  if (!isObject(exported)) return exported;
  const other = all.find(({ factory }) => factory !== undefined && exported[factory] !== undefined)?.factory;
  if (other === undefined || exported.services !== undefined) return exported;
  if (exported.processor ?? exported.sidecar)
    throw new UserError(`${other} go with SQLite, not with processor or sidecar`);
  return { ...exported, services: NO_SERVICES };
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
