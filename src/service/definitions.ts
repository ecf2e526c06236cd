import type { PackageDefinition } from "@grpc/proto-loader";
import { UserError } from "../base/errors.js";
import type { MethodDefinition } from "./handlers/invoke.js";
import { isFunction, isObject } from "./module-check.js";
import { methodsIn } from "./protos.js";

const CODECS = ["requestSerialize", "requestDeserialize", "responseSerialize", "responseDeserialize"] as const;
const PATH = /^\/([^/]+)\/([^/]+)$/;

/**
 * Generated grpc-js definitions, in the shape that proto-loader gives. `described` is the .proto file's view of the
 * same services, which has the options that generators leave out.
 */
export function fromDefinitions(definitions: readonly unknown[], described?: PackageDefinition): PackageDefinition {
  const inProto = described && new Map(methodsIn(described).map((method) => [method.path, method]));
  const services: Record<string, Record<string, MethodDefinition>> = Object.create(null);
  for (const [index, definition] of definitions.entries()) {
    for (const [key, method] of methodsOf(definition, `definitions[${index}]`)) {
      const [, service = "", name = ""] = PATH.exec(method.path) ?? [];
      const written = inProto?.get(method.path);
      if (inProto && written === undefined) {
        throw new UserError(`definitions have ${service}/${name}, which proto lacks; generate the code again`);
      }
      services[service] ??= {};
      if (Object.hasOwn(services[service], name)) throw new UserError(`definitions have ${service}/${name} twice`);
      services[service][name] = {
        path: method.path,
        originalName: key === name ? method.originalName : key,
        requestStream: method.requestStream === true,
        responseStream: method.responseStream === true,
        options: written?.options ?? method.options ?? { idempotency_level: "IDEMPOTENCY_UNKNOWN" },
        requestSerialize: (message) => asBuffer(serializeRequest(method, written, message)),
        requestDeserialize: (data) => method.requestDeserialize(data),
        responseSerialize: (message) => asBuffer(method.responseSerialize(message)),
        responseDeserialize: (data) => method.responseDeserialize(data),
      };
    }
  }
  return services as unknown as PackageDefinition;
}

function methodsOf(definition: unknown, place: string): [string, MethodDefinition][] {
  const entries = isObject(definition) ? Object.entries(definition) : [];
  const isMethod = (method: unknown): boolean =>
    isObject(method) && PATH.test(String(method.path)) && CODECS.every((codec) => isFunction(method[codec]));
  if (entries.length > 0 && entries.every(([, method]) => isMethod(method))) {
    return entries as [string, MethodDefinition][];
  }
  const fix = isFunction(definition)
    ? "this looks like a client class, so give its .service"
    : "ts-proto writes one, such as ShopService, with outputServices=grpc-js";
  throw new UserError(`${place} must be a grpc-js service definition; ${fix}`);
}

/** Generated encoders want every field, or a class of their own, which a request from a samples file is not. */
function serializeRequest(method: MethodDefinition, written: MethodDefinition | undefined, message: unknown): Buffer {
  try {
    return method.requestSerialize(message);
  } catch (error) {
    if (message?.constructor !== Object) throw error;
    if (written !== undefined) return written.requestSerialize(message);
    const empty = method.requestDeserialize(Buffer.alloc(0));
    if (Object.keys(message).length === 0) return method.requestSerialize(empty);
    if (empty?.constructor !== Object) throw error;
    return method.requestSerialize({ ...empty, ...message });
  }
}

function asBuffer(data: Uint8Array): Buffer {
  return Buffer.isBuffer(data) ? data : Buffer.from(data);
}
