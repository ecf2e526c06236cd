import { CALM, readyWorld } from "../../../test/system/simulation/world.js";
import type { Figures } from "../driver.js";
import { figure, median } from "../figures.js";

const DELAYS_MS = [1, 30];
const CROWD = 256;
const CALLS_EACH = 20;
const TICK_MS = 0.05;

/** A closed loop on three simulated replicas, whose links each take exactly `delayMs` one way. */
function simulated(delayMs: number, entry: string, callers: number): Figures {
  const world = readyWorld({ weather: { ...CALM, latencyMs: delayMs } });
  world.random.delay = (meanMs: number): number => meanMs;
  world.run(1000);
  const via = world.replicas.find((replica) => (replica === world.coordinator) === (entry === "coordinator"));
  const begin = () => ({ at: world.timeline.now, call: world.clients.write({ via }) });
  const startedAt = world.timeline.now;
  const open = Array.from({ length: callers }, begin);
  const latencies: number[] = [];
  while (latencies.length < callers * CALLS_EACH) {
    world.run(TICK_MS);
    for (const [caller, { at, call }] of open.entries()) {
      if (call.refusal !== undefined) throw new Error(`a simulated call failed: ${call.refusal.details}`);
      if (call.reply === undefined) continue;
      latencies.push(call.answeredAt - at);
      open[caller] = begin();
    }
  }
  return { p50Ms: median(latencies), perSecond: (latencies.length / (world.timeline.now - startedAt)) * 1000 };
}

export function distance(_options, record): void {
  for (const delayMs of DELAYS_MS) {
    for (const entry of ["coordinator", "follower"]) {
      const [lone, crowd] = [simulated(delayMs, entry, 1), simulated(delayMs, entry, CROWD)];
      record("distance", { delayMs, entry, loneMs: lone.p50Ms, ...crowd, errors: 0 });
    }
  }
}

export function distanceRows(samples: Figures[]): Record<string, string | number>[] {
  return samples.map(({ delayMs, entry, loneMs, p50Ms, perSecond }) => ({
    "One way, ms": delayMs,
    "Called at": `a ${entry}`,
    "One caller, ms": figure(loneMs),
    [`${CROWD} callers, p50 ms`]: figure(p50Ms),
    [`${CROWD} callers, calls/s`]: figure(perSecond),
  }));
}
