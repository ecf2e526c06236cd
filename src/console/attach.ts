import type { RunningReplica } from "../replica/running-replica.js";

/** Serves the replica's httpAddress until it stops. A replica that has none loads nothing more. */
export async function attachHttp(replica: RunningReplica): Promise<void> {
  const { httpAddress } = replica.self;
  if (httpAddress === undefined) return;
  const { serveHttp } = await import("./server.js");
  await serveHttp(replica, httpAddress);
}
