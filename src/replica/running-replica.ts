import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Server } from "@grpc/grpc-js";
import { type Logger, pino } from "pino";
import { UserError } from "../base/errors.js";
import { type Config, listenAddressOf, replicaOf, tlsFilesOf } from "../config/config.js";
import { effectsAdmin } from "../effects/admin.js";
import { EffectRunner } from "../effects/runner.js";
import { GroupRoutes } from "../groups/feature.js";
import { ClientPriorities } from "../priorities/client-priorities.js";
import { Policies } from "../priorities/configured-policies.js";
import { loadCheckedService } from "../priorities/query-check.js";
import { createIdentify, type Identify } from "../server/identity.js";
import { identitySettings } from "../server/identity-settings.js";
import { addServices, type Edge } from "../server/interceptor.js";
import { Entrance } from "../server/open-calls.js";
import { Entry } from "../server/replica-router.js";
import { Upgrades } from "../server/upgrades.js";
import type { ServiceModule } from "../service/load-service.js";
import { sqlAdmin, sqlRefusal, startQueries, withSql } from "../sql/feature.js";
import { DataDirectory, STATE_FILE } from "../storage/data-directory.js";
import { startSpans } from "../telemetry/spans.js";
import { listen } from "../transport/listen.js";
import { readTls, serverCredentials } from "../transport/tls.js";
import type { AdminHandlers } from "../wire/admin.js";
import { adminHandlers } from "./admin/handlers.js";
import { addAdminService } from "./admin/service.js";
import { adminTokenCheck } from "./admin/token.js";
import { startAudits } from "./digest-timer.js";
import { narrate } from "./event-log.js";
import { Donor } from "./snapshots/donor.js";
import { Core, type CoreOptions } from "./supervisor.js";

export interface AssemblyOptions {
  readonly config: Config;
  readonly id: string;
  readonly service?: string | ServiceModule;
  readonly join?: boolean;
  readonly logger?: Logger;
  /** Adds a layer from above, such as the console, before the first run begins. */
  readonly attach?: (assembly: Assembly) => Promise<void>;
}

const HAND_OVER_MS = 1000;
const DRAIN_MS = 2000;

/** A whole replica, but for the gRPC server that its clients call. */
export class Assembly {
  readonly core: Core;
  readonly entry: Entry;
  readonly admin: AdminHandlers;
  readonly identify: Identify;
  readonly hasAdminToken: (authorization: unknown) => boolean;
  readonly #edges: Edge[] = [];
  readonly #groups: GroupRoutes;
  /** Run last to first when the replica stops. */
  readonly #cleanUps: (() => unknown)[];
  #closing: Promise<void> | undefined;

  static async start(options: AssemblyOptions): Promise<Assembly> {
    const { config, id } = options;
    const self = replicaOf(config, id);
    const source = options.service ?? config.service;
    if (source === undefined) throw new UserError("the configuration names no service; add service: ./service.mjs");
    const folder = join(config.dataDir, id);
    const service = withSql(await loadCheckedService(source, config, join(folder, STATE_FILE)), config);
    const tlsFiles = tlsFilesOf(config, id);
    const tls = tlsFiles && readTls(tlsFiles);
    const logger = options.logger ?? pino({ level: config.logLevel, base: { replica: id } });
    // Handlers that a program hands over as objects close over its variables, and cannot move to another thread.
    const isolated = config.execution === "isolated" && typeof source === "string";
    const directory = new DataDirectory(folder, config.cluster, id);

    const cleanUps: (() => unknown)[] = [() => directory.close()];
    try {
      const parts = { config, self, service, isolated, join: options.join ?? false, directory, tls, logger };
      const assembly = new Assembly(parts, cleanUps);
      const { core } = assembly;
      await listen(core.network.server, listenAddressOf(config, self.peerAddress), serverCredentials(tls, true));
      await options.attach?.(assembly);
      await core.start();
      return assembly;
    } catch (error) {
      await cleanUp(cleanUps);
      throw error;
    }
  }

  private constructor(options: CoreOptions, cleanUps: (() => unknown)[]) {
    const { config, self, service } = options;
    const core = new Core(options);
    this.#cleanUps = cleanUps;
    this.onClose(() => core.close());
    this.core = core;
    this.identify = createIdentify(identitySettings(config, service.module.identify));
    this.hasAdminToken = adminTokenCheck(config, self.id);
    narrate(core);

    const priorities = new ClientPriorities(core);
    this.onClose(() => priorities.close());
    const policies = new Policies(core, priorities);
    this.onClose(() => policies.close());
    this.entry = new Entry(core, new Upgrades(core), (call) => sqlRefusal(config, call) ?? policies.urgencyOf(call));
    startSpans(this.entry, self.id);
    if (config.sql) this.onClose(startQueries(core, this.entry));
    const effects = service.module.effects && new EffectRunner(core, service.module.effects);
    this.onClose(() => effects?.close());
    this.admin = {
      ...adminHandlers(core, this.entry, priorities),
      ...effectsAdmin(core),
      ...sqlAdmin(core, this.entry),
    };
    addAdminService(core, this.admin, this.hasAdminToken);

    this.#groups = new GroupRoutes(core, new Entrance(this.entry, this.identify, options.logger));

    const donor = new Donor(core);
    this.onClose(() => donor.close());
    this.onClose(startAudits(core));
    const viewChanged = (): void => {
      for (const edge of this.#edges) edge.viewChanged();
    };
    core.on("run", viewChanged).on("driver", (event) => event.type === "viewChanged" && viewChanged());
  }

  get closing(): boolean {
    return this.#closing !== undefined;
  }

  /** Settles when the replica has stopped and let go of everything. Rejects if it stopped by itself. */
  stopped(): Promise<void> {
    return this.core.stopped.finally(() => this.close());
  }

  addTo(server: Server): void {
    const { config, service, logger } = this.core.options;
    const { entry: gateway, identify } = this;
    this.#groups.addTo(server);
    this.#edges.push(
      addServices(server, { gateway, methods: service.methods, identify, logger, cluster: config.cluster }),
    );
  }

  onClose(action: () => unknown): void {
    this.#cleanUps.push(action);
  }

  close(): Promise<void> {
    this.#closing ??= this.#leave().finally(() => cleanUp(this.#cleanUps));
    return this.#closing;
  }

  /** Turns new calls away, hands over the coordinator's role, and gives the open calls a moment to end. */
  async #leave(): Promise<void> {
    for (const edge of this.#edges) edge.close();
    const driver = this.core.run?.driver;
    if (driver?.consensus.coordinator === undefined) return;
    const { id } = this.core.options.self;
    const heirs = driver.consensus.peers.allLive().filter(({ status }) => status.fit);
    if (heirs.length + 1 >= driver.schedule.roster.majority && heirs.length > 0) {
      driver.consensus.retire();
      driver.host.wake();
      await until(() => (driver.consensus.coordinator ?? id) !== id, HAND_OVER_MS);
    }
    await until(() => driver.calls.size + driver.reads.size === 0, DRAIN_MS);
  }
}

async function until(condition: () => boolean, timeoutMs: number): Promise<void> {
  for (const giveUpAt = performance.now() + timeoutMs; !condition() && performance.now() < giveUpAt; ) await sleep(5);
}

async function cleanUp(actions: (() => unknown)[]): Promise<void> {
  for (const action of actions.splice(0).reverse()) await action();
}
