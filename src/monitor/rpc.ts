import type { ServiceDefinition } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { packagePath } from "../base/package-path.js";

let service: ServiceDefinition | undefined;

/** proto/monitor.proto, loaded so that its messages have the shapes in api.ts. */
export function monitorService(): ServiceDefinition {
  service ??= loadSync(packagePath("proto/monitor.proto"), { defaults: true })[
    "eropsar.monitor.v1.Monitor"
  ] as ServiceDefinition;
  return service;
}
