import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { loadSync, type Options, type PackageDefinition } from "@grpc/proto-loader";
import { messageOf, UserError } from "../base/errors.js";
import type { MethodDefinition } from "./handlers/invoke.js";
import type { ServiceModule } from "./module.js";

export type ServiceDefinition = Readonly<Record<string, MethodDefinition>>;

const DEFAULT_OPTIONS: Options = { longs: String, enums: String, defaults: true, oneofs: true };

/** Paths are relative to `folder`. An import is looked for in `includeDirs`, there, and beside each file. */
export function loadProtos(module: ServiceModule, folder: string): PackageDefinition {
  const options = module.protoOptions ?? DEFAULT_OPTIONS;
  const given = (options.includeDirs ?? []).map((dir) => resolve(folder, dir));
  const files = [module.proto].flat().map((proto) => {
    const path = proto instanceof URL || proto.startsWith("file:") ? fileURLToPath(proto) : proto;
    const found = [folder, ...given].map((dir) => resolve(dir, path)).find((file) => existsSync(file));
    if (found === undefined) throw new UserError(`proto: ${resolve(folder, path)} does not exist`);
    return found;
  });
  try {
    return loadSync(files, { ...options, includeDirs: [...new Set([...given, ...files.map(dirname), folder])] });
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
