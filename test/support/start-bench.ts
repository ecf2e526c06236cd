import { join } from "node:path";
import { onTestFinished } from "vitest";
import { Bench } from "./executor-bench.js";
import { scratchFolder } from "./scratch.js";

export { LAB, MODES, TIME } from "./executor-bench.js";

/** A bench that is closed when the running test ends. */
export async function startBench(options = {}) {
  const bench = await Bench.open({ stateFile: join(scratchFolder(), "state.db"), ...options });
  onTestFinished(() => bench.execution.close());
  return bench;
}
