import type { Assembly } from "../replica/running-replica.js";

/** Serves the replica's httpAddress until it stops. A replica that has none loads nothing more. */
export async function attachHttp(assembly: Assembly): Promise<void> {
  const { httpAddress } = assembly.core.options.self;
  if (httpAddress === undefined) return;
  const { serveHttp } = await import("./server.js");
  await serveHttp(assembly, httpAddress);
}
