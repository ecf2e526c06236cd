import type { CallOptions, Client, Metadata, MethodDefinition, ServiceDefinition, ServiceError } from "@grpc/grpc-js";
import { loadSync, type Options } from "@grpc/proto-loader";
import { packagePath } from "../base/package-path.js";

const services = new Map<string, ServiceDefinition>();

/** A service of proto/, loaded at its first use. */
export function ownService(file: string, name: string, options: Options = { longs: Number }): ServiceDefinition {
  const service = services.get(name) ?? loadSync(packagePath(`proto/${file}`), { defaults: true, ...options })[name];
  services.set(name, service as ServiceDefinition);
  return service as ServiceDefinition;
}

/** Rejects with grpc-js's error, or with the signal's reason. */
export function callUnary<Reply>(
  client: Client,
  method: Pick<MethodDefinition<never, Reply>, "path" | "requestSerialize" | "responseDeserialize">,
  request: unknown,
  metadata: Metadata,
  options: CallOptions,
  signal?: AbortSignal,
): Promise<Reply> {
  const { path, requestSerialize: encode, responseDeserialize: decode } = method;
  return new Promise((resolve, reject) => {
    const answered = (error: ServiceError | null, reply?: Reply): void =>
      error ? reject(error) : resolve(reply as Reply);
    const call = client.makeUnaryRequest(path, encode, decode, request as never, metadata, options, answered);
    signal?.addEventListener("abort", () => {
      reject(signal.reason);
      call.cancel();
    });
  });
}

/** In place of a codec, where messages stay bytes. */
export const asBytes = (message: unknown): Buffer => message as Buffer;
