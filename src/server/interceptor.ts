import type { Server, ServerDuplexStream, ServiceDefinition } from "@grpc/grpc-js";
import type { Logger } from "pino";
import { UserError } from "../base/errors.js";
import { LIMITS } from "../base/limits.js";
import type { MethodInfo } from "../service/load-service.js";
import { Code } from "../wire/call.js";
import {
  CONNECT_PATH,
  FRAME_BYTES,
  type GroupView,
  type Hello,
  PROTOCOL_VERSION,
  STATUS_EVERY_MS,
} from "../wire/frames.js";
import { Key, metadataText } from "../wire/metadata.js";
import { asBytes, ownService } from "../wire/rpc.js";
import { BatchStream } from "./batch-stream.js";
import { guarded } from "./grpc-call.js";
import type { Identify } from "./identity.js";
import { register, registerMethod } from "./method-handler.js";
import { OpenCalls } from "./open-calls.js";
import type { Router } from "./router.js";

export interface InterceptorOptions {
  readonly router: Router;
  readonly methods: readonly MethodInfo[];
  readonly identify: Identify;
  readonly logger: Logger;
  /** Lets a client notice that an address now belongs to another cluster. */
  readonly cluster?: string;
}

export interface ServerInterceptor {
  /** Tells clients at once, rather than with the next status. Call it when readiness, coordinator or members change. */
  viewChanged(): void;
  /** Refuses new calls, and ends each client's stream once its calls are answered. */
  close(): void;
}

/** Serves the methods, and eropsar.v1.Gateway, on a server that may have other services and interceptors. */
export function addServices(server: Server, options: InterceptorOptions): ServerInterceptor {
  const { router, methods } = options;
  const replicated = methods.filter((method) => !method.local);
  const bidirectional = replicated.find((method) => method.requestStream && method.responseStream);
  if (bidirectional) throw new UserError(`${bidirectional.path} streams both ways, so it must be marked local`);

  const openCalls = new OpenCalls(router, options.identify, options.logger);
  const intercepted = mayHaveInterceptors(server);
  for (const method of methods) registerMethod(server, openCalls, method, intercepted);

  const batching = !intercepted && carriesFrames(server);
  const hello: Hello = { cluster: options.cluster ?? "", batching, methods: replicated.map((method) => method.path) };
  const streams = new Set<BatchStream>();
  const view = (): GroupView => (openCalls.closed ? { ...router.view(), ready: false } : router.view());
  const viewChanged = (): void => {
    if (streams.size === 0) return;
    const current = view();
    for (const stream of streams) stream.show(current);
  };
  const timer = setInterval(viewChanged, STATUS_EVERY_MS).unref();

  const connect = (call: ServerDuplexStream<Buffer, Buffer>): void => {
    if (metadataText(call.metadata, Key.protocol) !== PROTOCOL_VERSION) {
      call.emit("error", { code: Code.unimplemented, details: `${Key.protocol} must be ${PROTOCOL_VERSION}` });
      return;
    }
    const stream = new BatchStream(openCalls, call, batching ? replicated : [], hello, () => {
      streams.delete(stream);
      if (openCalls.closed && streams.size === 0) clearInterval(timer);
    });
    streams.add(stream);
    stream.show(view());
  };
  register(server, CONNECT_PATH, guarded(openCalls, connect), asBytes, asBytes, "bidi");
  const { Discover } = ownService("gateway.proto", "eropsar.v1.Gateway");
  const discover = guarded(openCalls, (_call, callback) => callback(null, view()));
  server.addService({ Discover } as ServiceDefinition, { Discover: discover });

  return {
    viewChanged,
    close() {
      openCalls.closed = true;
      if (streams.size === 0) clearInterval(timer);
      viewChanged();
    },
  };
}

/** grpc-js keeps these to itself. Whatever looks different from what we know turns batching off. */
interface ServerInternals {
  readonly interceptors?: unknown;
  readonly options?: Record<string, unknown>;
}

function mayHaveInterceptors(server: Server): boolean {
  const { interceptors } = server as unknown as ServerInternals;
  const isSubclassed = Object.getPrototypeOf(Object.getPrototypeOf(server)) !== Object.prototype;
  return isSubclassed || !Array.isArray(interceptors) || interceptors.length > 0;
}

/** A server with tight limits on messages would end the whole stream over one frame. */
function carriesFrames(server: Server): boolean {
  const { options } = server as unknown as ServerInternals;
  const allows = (option: string, bytes: number): boolean => {
    const limit = Number(options?.[option] ?? -1);
    return limit === -1 || limit >= bytes;
  };
  return (
    allows("grpc.max_receive_message_length", 4 * FRAME_BYTES) &&
    allows("grpc.max_send_message_length", LIMITS.replyBytes + 4 * FRAME_BYTES)
  );
}
