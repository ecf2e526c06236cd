import type { Server } from "@grpc/grpc-js";
import type Database from "better-sqlite3";
import type { Config } from "../config/schema.js";
import type { LocalReplica } from "../driver/local-replica.js";
import type { Extension } from "../service/extension.js";
import type { MethodInfo, Service } from "../service/load-service.js";
import type { AdminHandlers } from "../wire/admin.js";
import type { Call, Reply } from "../wire/call.js";
import type { Identify } from "./identity.js";
import type { ReplicaRouter, RouterHooks } from "./replica-router.js";

/** How a feature joins a replica. Handler processes load it too, so `start` imports what only it needs. */
export interface Feature extends Extension {
  /** Checks the loaded service, and adds or marks methods. A replica has a configuration; a test or a check has none. */
  complete?(service: Service, config: Config | undefined): Service | Promise<Service>;
  /** Checks the configuration against a scratch database that has the service's tables. */
  inspect?(config: Config, db: Database.Database): void;
  /** Called once, before the first incarnation. `replica.onClose` ends what it starts. */
  start?(replica: FeatureHost): Promise<RunningFeature | undefined>;
  /** Takes the place of `start` in a user's unit test, where there is no group and no timer. */
  startInTest?(host: TestHost): FeatureInTest | Promise<FeatureInTest | undefined>;
}

export interface FeatureHost extends LocalReplica {
  readonly router: ReplicaRouter;
  readonly identify: Identify;
}

export interface RunningFeature extends RouterHooks {
  readonly admin?: Partial<AdminHandlers>;
  /** grpc-js handlers, by path, for methods that it serves at the entry replica. They get the client id last. */
  readonly locals?: Readonly<Record<string, MethodInfo["local"]>>;
  /** Serves gRPC paths that do not go through the router. */
  addTo?(server: Server): void;
}

export interface TestHost {
  readonly service: Service;
  /** The committed state. */
  readonly db: Database.Database;
  /** The test's clock. */
  readonly now: number;
  /** Runs a request and commits it. */
  order(call: Call, caller?: { readonly clientId?: string; readonly priority?: number }): Promise<Reply>;
}

/** The test does one thing at a time, so these never overlap. */
export interface FeatureInTest {
  /** What it adds to the test's service. */
  readonly methods?: Readonly<Record<string, (...parameters: never[]) => unknown>>;
  /** Follows each call, each of `methods` and each move of the clock. It does whatever has become due. */
  settle?(): unknown;
  /** When something next falls due, so that a long move of the clock stops there on its way. */
  dueAt?(): number | undefined;
  /** The caller's reply, if the first request of a call of this method only begins it. */
  follow?(method: MethodInfo, first: Reply): Promise<Reply> | undefined;
}
