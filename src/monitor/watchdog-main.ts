// The watchdog's process. It does nothing else, so that nothing can make it late.
import { setPriority } from "node:os";
import { fenceProcess, monotonicMs, type ProcessId } from "./processes.js";
import type { WatchdogOrder } from "./watchdog.js";

let guarded: readonly ProcessId[] = [];
let leaseUntil = 0;
let timer: NodeJS.Timeout | undefined;

function fence(): void {
  for (const id of guarded) fenceProcess(id);
  guarded = [];
}

function watch(): void {
  clearTimeout(timer);
  const leftMs = leaseUntil - monotonicMs();
  if (leftMs <= 0) fence();
  else timer = setTimeout(watch, leftMs);
}

try {
  setPriority(-20);
} catch {
  // Only a privileged user may. The guard time is then all there is against a busy machine.
}

process.on("message", ({ until, processes }: WatchdogOrder) => {
  // A renewal that comes after the deadline saves nothing: other hosts may have acted on the lapse.
  watch();
  leaseUntil = until;
  guarded = processes ?? guarded;
  watch();
  process.send?.("ready", () => {});
});
process.on("exit", fence);
for (const ending of ["disconnect", "SIGTERM", "SIGINT", "SIGHUP"]) process.on(ending, () => process.exit());
