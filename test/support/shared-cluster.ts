import { afterAll, beforeAll } from "vitest";
import { Cluster } from "./cluster.js";

/** One cluster for all the tests of a file or a describe block. Call it at the top; it is ready when they run. */
export async function sharedCluster(settings, startOptions = {}) {
  const cluster = await Cluster.create(settings);
  beforeAll(async () => {
    for (const id of cluster.ids) cluster.start(id, startOptions);
    await cluster.ready();
  });
  afterAll(() => cluster.stop());
  return cluster;
}
