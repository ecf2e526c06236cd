import { type Replica, type ReplicaOptions, startReplica as startWith } from "../start-replica.js";
import { attachHttp } from "./attach.js";

/** Starts one replica of a group in this process, with metrics and the console if it has an httpAddress. */
export function startReplica(options: ReplicaOptions): Promise<Replica> {
  return startWith(options, attachHttp);
}
