import { join } from "node:path";
import { onTestFinished } from "vitest";
import { scratchFolder } from "../support/scratch.js";
import { Bench } from "./bench.js";

export { LAB, MODES, TIME } from "./bench.js";

/** A bench that is closed when the running test ends. */
export async function startBench(options = {}) {
  const bench = await Bench.open({ stateFile: join(scratchFolder(), "state.db"), ...options });
  onTestFinished(() => bench.execution.close());
  return bench;
}
