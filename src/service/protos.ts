import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { loadSync, type Options, type PackageDefinition } from "@grpc/proto-loader";
import { messageOf, UserError } from "../base/errors.js";
import type { MethodDefinition } from "./handlers/invoke.js";
import type { ServiceModule } from "./module.js";

export type ServiceDefinition = Readonly<Record<string, MethodDefinition>>;

const DEFAULT_OPTIONS: Options = { longs: String, enums: String, defaults: true, oneofs: true };

/** A module's .proto files, and the folders in which their imports are looked for. All are absolute. */
export interface ProtoFiles {
  readonly files: readonly string[];
  readonly includeDirs: readonly string[];
}

export function pathOf(given: string | URL): string {
  return given instanceof URL || given.startsWith("file:") ? fileURLToPath(given) : given;
}

/** Paths are relative to `folder`. An import is looked for in `includeDirs`, there, and beside each file. */
export function findProtos({ proto, protoOptions }: ServiceModule, folder: string): ProtoFiles | undefined {
  if (proto === undefined) return undefined;
  const given = (protoOptions?.includeDirs ?? []).map((dir) => resolve(folder, dir));
  const files = [proto].flat().map((each) => {
    const path = pathOf(each);
    const found = [folder, ...given].map((dir) => resolve(dir, path)).find((file) => existsSync(file));
    if (found === undefined) throw new UserError(`proto: ${resolve(folder, path)} does not exist`);
    return found;
  });
  return { files, includeDirs: [...new Set([...given, ...files.map(dirname), folder])] };
}

export function loadProtos({ files, includeDirs }: ProtoFiles, options: Options = DEFAULT_OPTIONS): PackageDefinition {
  try {
    return loadSync([...files], { ...options, includeDirs: [...includeDirs] });
  } catch (error) {
    throw new UserError(`proto: cannot load ${files.join(", ")}: ${messageOf(error)}`);
  }
}

export function servicesIn(packageDefinition: PackageDefinition): Map<string, ServiceDefinition> {
  const services = Object.entries(packageDefinition).filter(([, definition]) => typeof definition.format !== "string");
  return new Map(services as unknown as [string, ServiceDefinition][]);
}

export function methodsIn(packageDefinition: PackageDefinition): MethodDefinition[] {
  return [...servicesIn(packageDefinition).values()].flatMap((service) => Object.values(service));
}
