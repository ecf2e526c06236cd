import { expect, test } from "vitest";
import { injectFaults, parseFault } from "../../src/load/faults.js";
import { until } from "../support/wait.js";

test("roles go to replicas that still work, and a fault that never came is reported", async () => {
  const done = [];
  const act =
    (name) =>
    async (...args) =>
      void done.push([name, ...args].join(" "));
  const cluster = { ids: ["a", "b", "c"], coordinator: async () => "b" };
  for (const name of ["kill", "restart", "pause", "slow", "resume"]) cluster[name] = act(name);
  const faults = ["kill follower at 0s", "slow follower 3x at 0s", "freeze coordinator at 0s for 1ms", "kill b at 1h"];
  const over = new AbortController();
  const missed = injectFaults(faults.map(parseFault), cluster, over.signal, () => {});
  await until("the freeze ends", () => done.length === 4);
  over.abort();
  expect(done).toEqual(["kill a", "slow c 3", "pause b", "resume b"]);
  expect(await missed).toEqual(['the fault "kill b at 3600s" did not happen: the run ended first']);
});
