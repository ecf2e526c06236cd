import { orderSystemCall } from "../driver/local-replica.js";
import { BACKGROUND_PRIORITY } from "../scheduling/decision.js";
import { digestCall } from "../state/system-methods.js";
import type { Core } from "./supervisor.js";

/** It waits behind every caller, and interrupts one only if the group has been busy for this long. */
const PROMOTE_AFTER_MS = 30_000;

/** Has the coordinator ask for a digest of the state at intervals. Returns a function that stops it. */
export function startAudits(core: Core): () => void {
  const { config, self } = core.options;
  let auditedAt = 0;
  let auditing = false;
  const timer = setInterval(async () => {
    const driver = core.run?.driver;
    if (auditing || driver?.consensus.coordinator !== self.id || driver.schedule.history.gep === auditedAt) return;
    auditing = true;
    const fields = { priority: BACKGROUND_PRIORITY, promoteAfterMs: PROMOTE_AFTER_MS, timeoutMs: 4 * PROMOTE_AFTER_MS };
    auditedAt = (await orderSystemCall(core, digestCall(), fields)).position;
    auditing = false;
  }, config.digestIntervalMs).unref();
  return () => clearInterval(timer);
}
