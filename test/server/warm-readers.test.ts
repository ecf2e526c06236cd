import { readdirSync, readlinkSync } from "node:fs";
import { expect, test } from "vitest";
import { call, startCluster } from "../support/cluster.js";
import { treeOf } from "../support/process-tree.js";
import { until } from "../support/wait.js";

function holdsState(pid) {
  try {
    return readdirSync(`/proc/${pid}/fd`).some((fd) => readlinkSync(`/proc/${pid}/fd/${fd}`).endsWith("state.db"));
  } catch {
    return false;
  }
}

test.runIf(process.platform === "linux")("replicas start a reader once another serves reads", async () => {
  const cluster = await startCluster();
  const handlersOf = (id) => treeOf(cluster.processes.get(id).child.pid).slice(1).filter(holdsState).length;
  const client = cluster.plainClient("a");
  await call(client, "Append", { text: "first" });
  await until("each has only its writer", () => cluster.ids.every((id) => handlersOf(id) === 1));

  await until("the others have a reader too", async () => {
    await call(client, "List");
    return handlersOf("b") === 2 && handlersOf("c") === 2;
  });
  await call(client, "Append", { text: "second" });
  const [own, warmed] = [await call(client, "List"), await call(cluster.plainClient("b"), "List")];
  expect({ ...warmed, trailers: {} }).toEqual({ ...own, trailers: {} });
});
