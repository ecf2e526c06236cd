import { UserError } from "../base/errors.js";
import { type DryRunOptions, dryRun } from "./dry-run.js";
import type { Extensions } from "./extension.js";
import type { Factory, MethodDefinition } from "./handlers/invoke.js";
import { LocalMethods } from "./local-methods.js";
import type { ServiceModule } from "./module.js";
import { makeProcessor, stateOf } from "./processor.js";
import { methodsIn } from "./protos.js";
import { type LoadedModule, readModule } from "./read-module.js";

/** What the entry replica must know about a method of the service. */
export interface MethodInfo {
  /** The gRPC path, such as /shop.Shop/Checkout. */
  readonly path: string;
  /** Where its handler comes from, unless that is `services`. */
  readonly factory?: Factory;
  readonly requestStream: boolean;
  readonly responseStream: boolean;
  /** Marked NO_SIDE_EFFECTS or listed in `reads`, and the state can be read beside the executor. */
  readonly readOnly: boolean;
  /** The text of its handler calls `fetch` or the like. */
  readonly namesNetwork?: boolean;
  /** The grpc-js handler of a local method, which runs on the entry replica alone. */
  readonly local: ((...args: never[]) => unknown) | undefined;
  requestDeserialize(data: Buffer): unknown;
  requestSerialize(message: unknown): Buffer;
  responseDeserialize(data: Buffer): unknown;
  responseSerialize(message: unknown): Buffer;
}

/** A service module that has been checked. */
export interface Service extends LoadedModule {
  /** Those that have a handler. */
  readonly methods: readonly MethodInfo[];
  readonly localMethods: LocalMethods;
  /** Names that the replica lists beside its methods, so that a feature can wait until all members have one. */
  readonly capabilities: readonly string[];
}

/** Reads a module, from its path or as an object, and finds what mistakes it can before any request runs. */
export async function loadServiceWith(
  extensions: Extensions,
  source: string | ServiceModule,
  options: DryRunOptions,
): Promise<Service> {
  try {
    const loaded = await readModule(source, extensions);
    const { services, processor } = loaded.module;
    if (options.initialState !== undefined && !services) throw new UserError("only services can have an initialState");
    if (processor) makeProcessor(loaded.module, stateOf(makeProcessor(loaded.module, undefined)));
    const definitions = services ? await dryRun(loaded, options) : methodsIn(loaded.packageDefinition);
    const localMethods = new LocalMethods(loaded);
    return {
      ...loaded,
      localMethods,
      capabilities: [],
      methods: describeMethods(loaded.module, definitions, localMethods),
    };
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    const name = typeof source === "string" ? `the service module ${source}` : "the service module";
    throw new UserError(`${name}: ${error.message}`, { cause: error.cause });
  }
}

function pathsNamedBy(key: "local" | "reads", module: ServiceModule, definitions: MethodDefinition[]): Set<string> {
  const paths = module[key]?.map((given) => {
    const name = given.replace(/^\//, "");
    const found = definitions.find(
      ({ path, originalName }) => path === `/${name}` || `/${path.split("/")[1]}/${originalName}` === `/${name}`,
    );
    if (found !== undefined) return found.path;
    throw new UserError(`${key} names "${name}", which has no handler; write it as "package.Service/Method"`);
  });
  return new Set(paths);
}

function describeMethods(module: ServiceModule, definitions: MethodDefinition[], locals: LocalMethods): MethodInfo[] {
  const localPaths = pathsNamedBy("local", module, definitions);
  const readPaths = pathsNamedBy("reads", module, definitions);
  return definitions.map((definition) => {
    const { path, requestStream, responseStream } = definition;
    const isLocal = localPaths.has(path);
    if (requestStream && responseStream && !isLocal) {
      const fix = module.services ? `add local: ["${path.slice(1)}"]` : "remove it from the .proto file";
      throw new UserError(`${path.slice(1)} is a bidirectional stream, which cannot be replicated; ${fix}`);
    }
    const hasNoEffects = definition.options.idempotency_level === "NO_SIDE_EFFECTS" || readPaths.has(path);
    return {
      path,
      requestStream,
      responseStream,
      readOnly: hasNoEffects && !isLocal && module.services !== undefined,
      factory: definition.factory,
      namesNetwork: definition.namesNetwork,
      local: isLocal ? locals.handler(path) : undefined,
      requestSerialize: definition.requestSerialize,
      requestDeserialize: definition.requestDeserialize,
      responseSerialize: definition.responseSerialize,
      responseDeserialize: definition.responseDeserialize,
    };
  });
}
