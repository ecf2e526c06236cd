import type { Config, ReplicaConfig } from "../config/config.js";
import type { FailureDetector } from "../detection/detector.js";
import { selectDetector } from "../detection/select.js";
import { type Address, PROTOCOL_2 } from "../scheduling/decision.js";
import type { Service } from "../service/load-service.js";
import type { DriverSettings } from "./ports.js";

const QUEUE_BYTES = 64 * 1024 * 1024;
const CHECKPOINT_BYTES = 16 * 1024 * 1024;

export function addressOf({ id, address, peerAddress }: ReplicaConfig): Address {
  return { id, address, peerAddress };
}

export function driverSettings(
  config: Config,
  self: ReplicaConfig,
  service: Service,
  start: Pick<DriverSettings, "mayFound" | "genesis">,
): DriverSettings {
  const methods = service.methods.filter((method) => !method.local).map((method) => method.path);
  return {
    ...start,
    self: addressOf(self),
    configured: config.replicas.map(addressOf),
    release: { migrations: service.migrations.length, methods: [...methods, ...service.capabilities, PROTOCOL_2] },
    rules: {
      queueRequests: config.queue.requests,
      queueBytes: QUEUE_BYTES,
      queuePerClient: config.queue.perClient,
      interrupt: config.priority.interrupt,
    },
    heartbeatMs: config.detector.heartbeatMs,
    checkpointBytes: CHECKPOINT_BYTES,
  };
}

export function detectorFor(config: Config, { id }: ReplicaConfig): FailureDetector {
  return selectDetector(config.detector, { id, clock: () => performance.now() });
}
