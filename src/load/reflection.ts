import type { Client, Metadata, ServiceError } from "@grpc/grpc-js";
import { status } from "@grpc/grpc-js";
import protobuf from "protobufjs";
import descriptor from "protobufjs/ext/descriptor/index.js";
import { messageOf, UserError } from "../base/errors.js";
import { type Method, methodsIn } from "./methods.js";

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
