import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import protobuf from "protobufjs";
import { messageOf, UserError } from "../base/errors.js";
import { suggest } from "../config/problems.js";
import "@grpc/proto-loader";
import { type Client, type Metadata, type ServiceError, status } from "@grpc/grpc-js";
import descriptor from "protobufjs/ext/descriptor/index.js";

// For its side effect: protobufjs learns the well-known files that it does not bundle, such as descriptor.proto.

export interface Method {
  /** shop.Shop/Checkout */
  readonly name: string;
  readonly requestType: protobuf.Type;
  readonly requestStream: boolean;
  readonly responseStream: boolean;
  readonly readOnly: boolean;
}

export function methodsInProtos(files: readonly string[], importPaths: readonly string[]): Method[] {
  const root = new protobuf.Root();
  root.resolvePath = (origin, target) => {
    const folders = [...importPaths, dirname(origin), ...files.map(dirname)];
    return folders.map((folder) => resolve(folder, target)).find(existsSync) ?? target;
  };
  try {
    return methodsIn(root.loadSync([...files], { keepCase: true }).resolveAll());
  } catch (error) {
    throw new UserError(`cannot load ${files.join(", ")}: ${messageOf(error)}`);
  }
}

export function methodsIn(scope: protobuf.ReflectionObject): Method[] {
  if (!(scope instanceof protobuf.Service)) return (scope as protobuf.Namespace).nestedArray?.flatMap(methodsIn) ?? [];
  return scope.methodsArray.map((method) => ({
    name: `${scope.fullName.slice(1)}/${method.name}`,
    requestType: method.resolvedRequestType as protobuf.Type,
    requestStream: method.requestStream === true,
    responseStream: method.responseStream === true,
    readOnly: ["NO_SIDE_EFFECTS", 1].includes(method.getOption("idempotency_level")),
  }));
}

/** Finds shop.Shop/Checkout by that name, as shop.Shop.Checkout, or by any ending of it that is unique. */
export function findMethod(methods: readonly Method[], typed: string): Method {
  const dotted = (name: string): string => `.${name.replace(/^\//, "").replace("/", ".")}`;
  const exact = methods.find(({ name }) => dotted(name) === dotted(typed));
  const [found, ...others] = exact ? [exact] : methods.filter(({ name }) => dotted(name).endsWith(dotted(typed)));
  if (found && others.length === 0) return found;
  if (found) throw new UserError(`${typed} could be ${found.name} or ${others[0]?.name}; write the full name`);
  const names = methods.map(({ name }) => (/[./]/.test(typed) ? name : name.slice(name.indexOf("/") + 1)));
  throw new UserError(
    `there is no method ${typed}; ${names.length > 0 ? suggest(typed, names) : "no service was found"}`,
  );
}

/** The fields of grpc.reflection that are needed here. They are the same in v1 and v1alpha. */
const { root: wire } = protobuf.parse(`syntax = "proto3";
  message Request { oneof kind { string file_name = 3; string symbol = 4; string list = 7; } }
  message Response { Files files = 4; Services services = 6; Failure failure = 7; }
  message Files { repeated bytes encoded = 1; }
  message Services { repeated Service listed = 1; }
  message Service { string name = 1; }
  message Failure { string message = 2; }`);

interface Response {
  readonly files: { readonly encoded: Uint8Array[] } | null;
  readonly services: { readonly listed: { readonly name: string }[] } | null;
  readonly failure: { readonly message: string } | null;
}

interface FileDescriptor {
  readonly name: string;
  readonly dependency: readonly string[];
}

type Ask = (request: object) => Promise<Response>;

const TIMEOUT_MS = 10_000;
const MAX_FILES = 1000;

/** Asks a server which methods it has. */
export async function methodsByReflection(client: Client, metadata: Metadata): Promise<Method[]> {
  try {
    return await reflect(asker(client, "v1", metadata)).catch((error: ServiceError) => {
      if (error.code !== status.UNIMPLEMENTED) throw error;
      return reflect(asker(client, "v1alpha", metadata));
    });
  } catch (error) {
    const isStranger = (error as ServiceError).code === status.UNAUTHENTICATED;
    const fix = isStranger ? "send credentials with --metadata or --cert" : "name the service's file with --proto";
    throw new UserError(`server reflection failed (${messageOf(error)}); ${fix}`);
  }
}

async function reflect(ask: Ask): Promise<Method[]> {
  const listed = (await ask({ list: "*" })).services?.listed ?? [];
  const services = listed.map(({ name }) => name).filter((name) => !name.startsWith("grpc.reflection."));
  const files = new Map<string, FileDescriptor>();
  const fetch = async (request: object): Promise<void> => {
    for (const encoded of (await ask(request)).files?.encoded ?? []) {
      const file = descriptor.FileDescriptorProto.decode(encoded) as unknown as FileDescriptor;
      if (!files.has(file.name)) files.set(file.name, file);
    }
    if (files.size > MAX_FILES) throw new Error(`the server has more than ${MAX_FILES} files`);
  };
  for (const symbol of services) await fetch({ symbol });
  for (const { dependency } of files.values()) {
    for (const fileName of dependency) if (!files.has(fileName)) await fetch({ fileName });
  }
  const Root = protobuf.Root as unknown as { fromDescriptor(set: object): protobuf.Root };
  const root = Root.fromDescriptor({ file: [...files.values()] }).resolveAll();
  return methodsIn(root).filter(({ name }) => services.some((service) => name.startsWith(`${service}/`)));
}

function asker(client: Client, version: string, metadata: Metadata): Ask {
  return (request) =>
    new Promise((resolve, reject) => {
      const stream = client.makeBidiStreamRequest<object, Response>(
        `/grpc.reflection.${version}.ServerReflection/ServerReflectionInfo`,
        (message) => Buffer.from(wire.lookupType("Request").encode(message).finish()),
        (data) => wire.lookupType("Response").decode(data) as unknown as Response,
        metadata.clone(),
        { deadline: Date.now() + TIMEOUT_MS },
      );
      stream.on("data", (response: Response) => {
        if (response.failure) reject(new Error(response.failure.message));
        else resolve(response);
      });
      stream.on("error", reject).on("end", () => setImmediate(reject, new Error("the server did not answer")));
      stream.end(request);
    });
}
