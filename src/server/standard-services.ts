import type { Server, ServiceDefinition, UntypedServiceImplementation } from "@grpc/grpc-js";
import type { PackageDefinition } from "@grpc/proto-loader";
import { ReflectionService } from "@grpc/reflection";
import { HealthImplementation } from "grpc-health-check";
import { messageOf } from "../base/errors.js";
import { loadProtos, type ProtoFiles } from "../service/protos.js";
import { STATUS_EVERY_MS } from "../wire/frames.js";
import { fileDescriptorsOf } from "./descriptors.js";
import { type GrpcCall, guarded } from "./grpc-call.js";
import type { InterceptorOptions } from "./interceptor.js";
import { OpenCalls } from "./open-calls.js";

export interface StandardServicesOptions extends Omit<InterceptorOptions, "cluster"> {
  /** What reflection describes. */
  readonly protos: ProtoFiles | undefined;
}

/** Adds gRPC's health service, which any probe may ask, and server reflection, for callers who are identified. */
export function addStandardServices(server: Server, options: StandardServicesOptions): { close(): void } {
  const { router, methods } = options;
  const services = [...new Set(methods.map(({ path }) => path.slice(1, path.lastIndexOf("/"))))];

  const health = new HealthImplementation();
  let shown: boolean | undefined;
  const show = (ready: boolean): void => {
    if (ready === shown) return;
    shown = ready;
    for (const service of ["", ...services]) health.setStatus(service, ready ? "SERVING" : "NOT_SERVING");
  };
  show(false);
  const timer = setInterval(() => show(router.view().ready), STATUS_EVERY_MS).unref();
  health.addToServer(server);

  addReflection(server, services, options);

  return {
    close() {
      clearInterval(timer);
      show(false);
    },
  };
}

function addReflection(server: Server, services: string[], options: StandardServicesOptions): void {
  const { router, identify, logger, protos } = options;
  // Generated definitions carry no descriptors.
  if (protos === undefined) return;
  let described: PackageDefinition;
  try {
    described = { files: { fileDescriptorProtos: fileDescriptorsOf(protos) } } as unknown as PackageDefinition;
  } catch (error) {
    logger.warn(`reflection cannot describe the .proto files as they were written: ${messageOf(error)}`);
    described = loadProtos(protos);
  }
  const openCalls = new OpenCalls(router, identify, logger);
  new ReflectionService(described, { services }).addToServer({
    addService(service: ServiceDefinition, handlers: UntypedServiceImplementation) {
      const entries = Object.entries(handlers).map(([name, handler]) => [
        name,
        guarded(openCalls, handler as (call: GrpcCall) => unknown),
      ]);
      server.addService(service, Object.fromEntries(entries));
    },
  });
}
