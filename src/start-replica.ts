import type { Server } from "@grpc/grpc-js";
import type { Logger } from "pino";
import { type ConfigInput, loadConfig, parseConfig } from "./config/config.js";
import { attachHttp } from "./console/attach.js";
import { RunningReplica } from "./replica/running-replica.js";
import type { ServiceModule } from "./service/module.js";

export interface ReplicaOptions {
  /** A configuration file, or the settings that one would hold. */
  readonly config: string | ConfigInput;
  /** Which of the configuration's replicas this is. */
  readonly id: string;
  /** In place of the configuration's: a module's path, or the module itself, whose handlers then run on this thread. */
  readonly service?: string | ServiceModule;
  /** It was added to a running group, and must never found a new one. */
  readonly join?: boolean;
  readonly logger?: Logger;
}

export interface Replica {
  /** Where the configuration says that clients reach this replica. */
  readonly address: string;
  /** Caught up, and in contact with a majority. Calls that come earlier wait. */
  readonly ready: boolean;
  /** Resolves after `close`. Rejects if the replica stops by itself, as it does for a failing disk. */
  readonly stopped: Promise<void>;
  /** The server interceptor: from here on, `server`, of any copy of grpc-js, hands the service's calls to the group. */
  addTo(server: Pick<Server, "start" | "forceShutdown">): void;
  /** Hands over the coordinator's role, lets open calls end, and stops. The server stays yours to shut down. */
  close(): Promise<void>;
}

/** Starts one replica of a group in this process, with metrics and the console if it has an httpAddress. */
export async function startReplica(options: ReplicaOptions): Promise<Replica> {
  const config = typeof options.config === "string" ? loadConfig(options.config) : parseConfig(options.config);
  const replica = await RunningReplica.start({ ...options, config, attach: attachHttp });
  return {
    address: replica.self.address,
    get ready() {
      return replica.router.view().ready;
    },
    stopped: replica.stopped(),
    addTo: (server) => replica.addTo(server as Server),
    close: () => replica.close(),
  };
}
