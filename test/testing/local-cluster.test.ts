import { ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { LocalCluster } from "../../src/testing/local-cluster.js";
import { LEDGER } from "../support/cluster.js";
import { scratchFolder } from "../support/scratch.js";
import { until } from "../support/wait.js";

/** T for stopped, and Z or nothing for ended. */
const stateOf = (pid) =>
  existsSync(`/proc/${pid}`) ? readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1][0] : "Z";

test("a slowed replica stops and runs by turns; a killed parent leaves no replica, even a paused one, and no data", async () => {
  const realData = join(scratchFolder(), "data");
  const script = `import { LocalCluster } from "./dist/testing/local-cluster.js";
    const cluster = await LocalCluster.startTemporary({ service: ${JSON.stringify(LEDGER)} }, { ids: ["a", "b"] });
    await cluster.ready();
    cluster.pause("a");
    cluster.slow("b", 2);
    console.log(JSON.stringify([cluster.configFile, cluster.pidOf("a"), cluster.pidOf("b")]));`;
  const env = { ...process.env, EROPSAR_DATA_DIR: realData };
  const parent = spawn(process.execPath, ["--input-type=module", "-e", script], {
    env,
    stdio: ["ignore", "pipe", "inherit"],
  });
  onTestFinished(() => void parent.kill("SIGKILL"));
  const [configFile, paused, slowed] = JSON.parse(String(await once(parent.stdout, "data")));
  for (const stopped of [true, false, true])
    await until("b takes its turn", () => (stateOf(slowed) === "T") === stopped);
  expect(stateOf(paused)).toBe("T");

  parent.kill("SIGKILL");
  await until("all is gone", () => stateOf(paused) === "Z" && stateOf(slowed) === "Z" && !existsSync(configFile));
  expect(existsSync(realData)).toBe(false);
});

test("a replica that cannot start says why, and what it had started ends with it", async () => {
  const folder = scratchFolder({
    "service.mjs": `import { spawn } from "node:child_process";
      throw new Error("left process " + spawn("sleep", ["100"], { stdio: "inherit" }).pid);`,
  });
  const cluster = await LocalCluster.startTemporary({ service: join(folder, "service.mjs") }, { ids: ["a"] });
  onTestFinished(() => cluster.stop());
  const { message } = await cluster.ready().catch((error) => error);
  expect(message).toMatch(/replica a ended:\n.*service.mjs.*left process \d+/);
  await until("the process has ended", () => stateOf(/left process (\d+)/.exec(message)[1]) === "Z");
});

test("on what says that it is Windows, no replica gets a signal that Windows lacks", async () => {
  const cluster = await LocalCluster.startTemporary({ service: LEDGER }, { ids: ["a"] });
  const kill = vi.spyOn(ChildProcess.prototype, "kill");
  const platform = vi.spyOn(process, "platform", "get").mockReturnValue("win32");
  try {
    expect(() => cluster.pause("a")).toThrow("cannot be paused or slowed on Windows");
    expect(() => cluster.slow("a", 2)).toThrow("cannot be paused or slowed on Windows");
    cluster.resume("a");
    const killed = cluster.kill("a", "SIGTERM");
    platform.mockRestore();
    expect(kill.mock.calls).toEqual([["SIGTERM"]]);
    await killed;
  } finally {
    platform.mockRestore();
    await cluster.stop();
  }
});
