import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Server } from "@grpc/grpc-js";
import { type Logger, pino } from "pino";
import { UserError } from "../base/errors.js";
import { listenAddressOf, replicaOf, tlsFilesOf } from "../config/config.js";
import type { Config } from "../config/schema.js";
import { LocalReplica, type ReplicaParts } from "../driver/local-replica.js";
import type { FeatureHost, RunningFeature } from "../server/feature.js";
import { createIdentify, type Identify, identitySettings } from "../server/identity.js";
import { addServices, type ServerInterceptor } from "../server/interceptor.js";
import { ReplicaRouter } from "../server/replica-router.js";
import type { ServiceModule } from "../service/module.js";
import { digestCall } from "../state/system-methods.js";
import { DataDirectory, STATE_FILE } from "../storage/data-directory.js";
import { checkSqliteAddon } from "../storage/sqlite-addon.js";
import { listen } from "../transport/listen.js";
import { checkReplicaCertificate, readTls, serverCredentials } from "../transport/tls.js";
import type { AdminHandlers } from "../wire/admin.js";
import { adminHandlers } from "./admin/handlers.js";
import { addAdminService } from "./admin/service.js";
import { adminTokenCheck, type TokenCheck } from "./admin/token.js";
import { logEvents } from "./event-log.js";
import { FEATURES, loadService } from "./featured-service.js";
import { Donor } from "./snapshots/donor.js";
import { Supervisor, type SupervisorOptions } from "./supervisor.js";

interface StartOptions {
  readonly config: Config;
  readonly id: string;
  readonly service?: string | ServiceModule;
  readonly join?: boolean;
  readonly logger?: Logger;
  /** Adds a layer from above, such as the console, before the first incarnation begins. */
  readonly attach?: (replica: RunningReplica) => Promise<void>;
}

const HAND_OVER_MS = 1000;
const DRAIN_MS = 2000;
const DIGEST_PROMOTION_MS = 30_000;

/** A whole replica, but for the gRPC server that its clients call. */
export class RunningReplica extends LocalReplica implements FeatureHost {
  readonly router: ReplicaRouter = new ReplicaRouter(this);
  readonly identify: Identify;
  readonly hasAdminToken: TokenCheck;
  readonly admin = adminHandlers(this, this.router) as AdminHandlers;
  readonly #supervisor: Supervisor;
  readonly #features: RunningFeature[] = [];
  readonly #interceptors: ServerInterceptor[] = [];
  #closing: Promise<void> | undefined;

  static async start(options: StartOptions): Promise<RunningReplica> {
    checkSqliteAddon();
    const { config, id } = options;
    const self = replicaOf(config, id);
    const source = options.service ?? config.service;
    if (source === undefined) throw new UserError("the configuration names no service; add service: ./service.mjs");
    const folder = join(config.dataDir, id);
    const { initialState } = config;
    const service = await loadService(source, { config, initialState, stateFile: join(folder, STATE_FILE) });
    const tlsFiles = tlsFilesOf(config, id);
    const tls = tlsFiles && readTls(tlsFiles);
    if (tls !== undefined) checkReplicaCertificate(tls, id);
    const logger = options.logger ?? pino({ level: config.logLevel, base: { replica: id } });
    // Handlers that a program hands over as objects close over its variables, and cannot move to another process.
    const isolated = config.execution === "isolated" && typeof source === "string";
    const directory = new DataDirectory(folder, config.cluster, id);

    let replica: RunningReplica | undefined;
    try {
      const parts = { config, self, service, directory, tls, logger };
      replica = new RunningReplica(parts, { isolated, join: options.join ?? false });
      await replica.#start(options.attach);
      return replica;
    } catch (error) {
      await (replica === undefined ? directory.close() : replica.#cleanUp());
      throw error;
    }
  }

  private constructor(parts: ReplicaParts, options: SupervisorOptions) {
    // These may throw, so they come before anything that would have to be closed.
    const identify = createIdentify(identitySettings(parts.config, parts.service.module.identify));
    const hasAdminToken = adminTokenCheck(parts.config, parts.self.id);
    super(parts);
    this.identify = identify;
    this.hasAdminToken = hasAdminToken;
    this.#supervisor = new Supervisor(this, options);
    this.onClose(() => this.directory.close());
    this.onClose(() => this.network.close());
    this.onClose(() => this.#supervisor.close());
  }

  get closing(): boolean {
    return this.#closing !== undefined;
  }

  /** Settles when the replica has stopped and let go of everything. Rejects if it stopped by itself. */
  stopped(): Promise<void> {
    return this.#supervisor.stopped.finally(() => this.close());
  }

  addTo(server: Server): void {
    const { config, service, router, identify, logger } = this;
    for (const feature of this.#features) feature.addTo?.(server);
    const locals: RunningFeature["locals"] = Object.assign({}, ...this.#features.map((feature) => feature.locals));
    const methods = service.methods.map((method) => ({ ...method, local: locals?.[method.path] ?? method.local }));
    this.#interceptors.push(addServices(server, { router, methods, identify, logger, cluster: config.cluster }));
  }

  close(): Promise<void> {
    this.#closing ??= this.#leave().finally(() => this.#cleanUp());
    return this.#closing;
  }

  async #start(attach: StartOptions["attach"]): Promise<void> {
    logEvents(this);
    for (const feature of FEATURES.all) {
      const running = (await feature.start?.(this)) ?? {};
      this.#features.push(running);
      this.router.use(running);
      Object.assign(this.admin, running.admin);
    }
    addAdminService(this.#supervisor, this.admin, this.hasAdminToken);
    const donor = new Donor(this.#supervisor);
    this.onClose(() => donor.close());
    this.#askForDigests();
    const viewChanged = (): void => {
      for (const interceptor of this.#interceptors) interceptor.viewChanged();
    };
    this.on("incarnation", viewChanged).on("driver", (event) => event.type === "viewChanged" && viewChanged());
    const { config, self, tls } = this;
    await listen(this.network.server, listenAddressOf(config, self.peerAddress), serverCredentials(tls, true));
    await attach?.(this);
    await this.#supervisor.start();
  }

  /** The coordinator has the replicas compare their states at intervals. */
  #askForDigests(): void {
    let askedAt = 0;
    let asking = false;
    const timer = setInterval(async () => {
      if (asking || !this.coordinates || this.driver?.history.gep === askedAt) return;
      asking = true;
      askedAt = (await this.orderInBackground(digestCall(), DIGEST_PROMOTION_MS)).position;
      asking = false;
    }, this.config.digestIntervalMs).unref();
    this.onClose(() => clearInterval(timer));
  }

  /** Turns new calls away, hands over the coordinator's role, and gives the open calls a moment to end. */
  async #leave(): Promise<void> {
    for (const interceptor of this.#interceptors) interceptor.close();
    const { driver, self } = this;
    if (driver?.coordinator === undefined) return;
    if (driver.retire()) await until(() => (driver.coordinator ?? self.id) !== self.id, HAND_OVER_MS);
    await until(() => driver.calls.size + driver.reads.size === 0, DRAIN_MS);
  }

  async #cleanUp(): Promise<void> {
    for (const action of this.cleanUps.splice(0).reverse()) await action();
  }
}

async function until(condition: () => boolean, timeoutMs: number): Promise<void> {
  for (const giveUpAt = performance.now() + timeoutMs; !condition() && performance.now() < giveUpAt; ) await sleep(5);
}
