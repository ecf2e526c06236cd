import { statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { startCluster } from "../support/cluster.js";
import { expectEqualStates, fails, MiB, succeeds, underLoad } from "./support.js";

test("replicas are compacted one at a time under load, and then the state and the backup are small", async () => {
  const cluster = await startCluster({ sql: {} });
  const fill =
    "CREATE TABLE old (pad); INSERT INTO old VALUES (zeroblob(8000000)), ('kept'); DELETE FROM old WHERE rowid = 1";
  await Promise.all([succeeds(cluster, "sql", fill), fails(cluster, ["compact", "--id", "a"], /stop replica a first/)]);
  const load = underLoad(cluster);
  for (const id of cluster.ids) {
    await cluster.admin.call(cluster.replica(id), "CatchUp", {});
    await cluster.kill(id, id === "a" ? "SIGKILL" : "SIGTERM");
    expect(await succeeds(cluster, "compact", "--id", id)).toMatch(/had \d{7,} bytes/);
    expect(statSync(cluster.dataOf(id, "state.db")).size).toBeLessThan(MiB);
    cluster.start(id);
    await cluster.ready();
    if (id === "a") await expectEqualStates(cluster);
  }
  await load.finish();
  const backup = join(cluster.folder, "backup");
  expect(JSON.parse(await succeeds(cluster, "backup", backup, "--json")).bytes).toBeLessThan(MiB);
  for (const id of cluster.ids) expect(cluster.log(id)).not.toContain("snapshot");
});
