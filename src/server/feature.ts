import type { Server } from "@grpc/grpc-js";
import type Database from "better-sqlite3";
import type { Config } from "../config/schema.js";
import type { LocalReplica } from "../driver/local-replica.js";
import type { Extension } from "../service/extension.js";
import type { MethodInfo } from "../service/load-service.js";
import type { ServiceModule } from "../service/module.js";
import type { AdminHandlers } from "../wire/admin.js";
import type { Identify } from "./identity.js";
import type { ReplicaRouter, RouterHooks } from "./replica-router.js";

/** How a feature joins a replica. Handler processes load it too, so `start` imports what only it needs. */
export interface Feature extends Extension {
  /** What it serves beside the service's own methods. */
  methods?(config: Config, module: ServiceModule): readonly MethodInfo[];
  /** Checks the configuration against a scratch database that has the service's tables. */
  inspect?(config: Config, db: Database.Database): void;
  /** Called once, before the first incarnation. `replica.onClose` ends what it starts. */
  start?(replica: FeatureHost): Promise<RunningFeature | undefined>;
}

export interface FeatureHost extends LocalReplica {
  readonly router: ReplicaRouter;
  readonly identify: Identify;
}

export interface RunningFeature extends RouterHooks {
  readonly admin?: Partial<AdminHandlers>;
  /** Serves gRPC paths that do not go through the router. */
  addTo?(server: Server): void;
}
