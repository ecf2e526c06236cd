import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Spare } from "../../src/execution/processes/spare.js";
import { FEATURES } from "../../src/replica/featured-service.js";
import { scratchFolder } from "../support/scratch.js";
import { until } from "../support/wait.js";

test.runIf(existsSync("/proc/self/autogroup")).each([
  ["taken", (spare) => spare.take()],
  ["wanted", (spare) => void spare.prepare()],
])("a spare that is %s just after it was started at leisure does not go on loading at leisure", async (_, need) => {
  const folder = scratchFolder({ pid: "" });
  const [modulePath, pidFile] = [join(folder, "service.mjs"), join(folder, "pid")];
  writeFileSync(
    modulePath,
    `import { writeFileSync } from "node:fs";
     writeFileSync(${JSON.stringify(pidFile)}, String(process.pid));
     await new Promise(() => setInterval(() => {}, 1000));`,
  );
  const spare = new Spare({ modulePath, extensionsPath: FEATURES.path });
  spare.prepare(true);
  const taken = need(spare);
  onTestFinished(() => Promise.all([spare.close(), taken?.kill()]));
  const pid = await until("it loads the service", () => readFileSync(pidFile, "utf8"));
  const niceness = () => readFileSync(`/proc/${pid}/autogroup`, "utf8");
  await until("it has its full share of the cores", () => niceness().includes("nice 0"), 20_000);
  expect(taken?.settled).toBeFalsy();
});
