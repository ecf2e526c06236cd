import { UserError } from "../base/errors.js";
import { makeProcessor, stateOf } from "../execution/adapters/processor-adapter.js";
import { type DryRunOptions, dryRun } from "./dry-run.js";
import { LocalMethods } from "./local-methods.js";
import type { MethodInfo } from "./method-info.js";
import type { ServiceModule } from "./module.js";
import { type MethodDefinition, methodsIn } from "./protos.js";
import { type LoadedModule, readModule } from "./read-module.js";

export type { CallContext } from "./handlers/context.js";
export type { Processor, ServiceModule } from "./module.js";

/** A service module that has been checked. */
export interface Service extends LoadedModule {
  /** Those that have a handler. */
  readonly methods: readonly MethodInfo[];
  readonly localMethods: LocalMethods;
}

/** Gives a service module its types. */
export function defineService(module: ServiceModule): ServiceModule {
  return module;
}

/** Reads a module, from its path or as an object, and finds what mistakes it can before any request runs. */
export async function loadService(source: string | ServiceModule, options: DryRunOptions = {}): Promise<Service> {
  try {
    const loaded = await readModule(source);
    const { services, processor } = loaded.module;
    if (options.initialState !== undefined && !services) throw new UserError("only services can have an initialState");
    if (processor) makeProcessor(loaded.module, stateOf(makeProcessor(loaded.module, undefined)));
    const definitions = services ? await dryRun(loaded, options) : methodsIn(loaded.packageDefinition);
    const localMethods = new LocalMethods(loaded);
    return { ...loaded, localMethods, methods: describeMethods(loaded.module, definitions, localMethods) };
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    const name = typeof source === "string" ? `the service module ${source}` : "the service module";
    throw new UserError(`${name}: ${error.message}`, { cause: error.cause });
  }
}

function describeMethods(module: ServiceModule, definitions: MethodDefinition[], locals: LocalMethods): MethodInfo[] {
  const localPaths = new Set(module.local?.map((name) => (name.startsWith("/") ? name : `/${name}`)));
  for (const path of localPaths) {
    if (definitions.some((definition) => definition.path === path)) continue;
    throw new UserError(`local names "${path.slice(1)}", which has no handler; write it as "package.Service/Method"`);
  }
  return definitions.map((definition) => {
    const { path, requestStream, responseStream } = definition;
    const isLocal = localPaths.has(path);
    if (requestStream && responseStream && !isLocal) {
      const fix = module.services ? `add local: ["${path.slice(1)}"]` : "remove it from the .proto file";
      throw new UserError(`${path.slice(1)} is a bidirectional stream, which cannot be replicated; ${fix}`);
    }
    const hasNoEffects = definition.options.idempotency_level === "NO_SIDE_EFFECTS";
    return {
      path,
      requestStream,
      responseStream,
      readOnly: hasNoEffects && !isLocal && module.services !== undefined,
      namesNetwork: definition.namesNetwork,
      local: isLocal ? locals.handler(path) : undefined,
      requestSerialize: definition.requestSerialize,
      requestDeserialize: definition.requestDeserialize,
      responseSerialize: definition.responseSerialize,
      responseDeserialize: definition.responseDeserialize,
    };
  });
}
