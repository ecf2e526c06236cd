import { status } from "@grpc/grpc-js";
import Database from "better-sqlite3";
import { expect, test } from "vitest";
import { call, serviceClient, startCluster } from "../support/cluster.js";
import { until } from "../support/wait.js";
import { expectEqualStates, here, underLoad } from "./support.js";

const Stamps = serviceClient(here("ledger-2.proto"), "test.Stamps");

test("a rolling upgrade fails no call, and its migration and method wait for the last replica", async () => {
  const cluster = await startCluster();
  const client = cluster.client();
  await call(client, "Append", { text: "old" });
  const load = underLoad(cluster, client);
  const stamp = () => call(cluster.plainClient("a", Stamps), "Stamp", { text: "old" });
  const columnsOf = (id) => {
    const state = new Database(cluster.dataOf(id, "state.db"), { readonly: true });
    const names = state.prepare("SELECT name FROM pragma_table_info('line')").pluck().all();
    state.close();
    return names;
  };

  cluster.configure({ service: here("ledger-2.mjs") });
  for (const id of cluster.ids) {
    if (id !== "a") {
      const details = expect.stringContaining("once every replica runs code that has it");
      await expect(stamp()).rejects.toMatchObject({ code: status.UNIMPLEMENTED, details });
      expect(columnsOf("a")).not.toContain("stamped");
    }
    expect(await cluster.kill(id, "SIGTERM")).toBe(0);
    cluster.start(id);
    await cluster.ready();
    await load.progress();
  }

  expect(await stamp()).toMatchObject({ count: 1 });
  await until("all have migrated", () => cluster.ids.every((id) => columnsOf(id).includes("stamped")));
  await load.finish();
  await expectEqualStates(cluster);
  for (const id of cluster.ids) expect(cluster.log(id)).not.toMatch(/"level":[56]0/);
});
