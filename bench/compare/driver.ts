import { availableParallelism } from "node:os";
import { cpuMicrosOf } from "./systems/system.js";

const SILENCE_MS = 30_000;
const SETTLE_SHARE = 0.15;
const BUSY = 0.85;

export type Figures = Record<string, number>;

export function latenciesOf(micros: number[]): Figures {
  const sorted = Float64Array.from(micros).sort();
  const msAt = (share: number): number => sorted[Math.ceil(sorted.length * share) - 1] / 1000;
  return { p50Ms: msAt(0.5), p99Ms: msAt(0.99) };
}

/**
 * A closed loop: each caller makes its next call when the last is answered, for as long as `more(started)` holds.
 * `send(caller, callers, done)` makes one call, and passes `done` an error if it failed or its reply was wrong.
 */
export function drive(send, callers, more, answered = (_startedAt, _now) => {}) {
  return new Promise((resolve, reject) => {
    const tally = { started: 0, errors: 0, firstError: undefined };
    let running = callers;
    let seen = 0;
    const watchdog = setInterval(() => {
      if (tally.started === seen) reject(new Error(`a call got no answer for ${SILENCE_MS} ms`));
      seen = tally.started;
    }, SILENCE_MS).unref();
    for (let caller = 0; caller < callers; caller++) {
      let startedAt = 0;
      const done = (error) => {
        if (error) {
          tally.errors++;
          tally.firstError ??= error.message;
        } else answered(startedAt, performance.now());
        next();
      };
      const next = () => {
        if (more(tally.started)) {
          tally.started++;
          startedAt = performance.now();
          send(caller, callers, done);
        } else if (--running === 0) {
          clearInterval(watchdog);
          resolve(tally);
        }
      };
      next();
    }
  });
}

/** Makes this many calls, all of which must succeed. */
export async function repeat(what, send, callers, calls) {
  const { errors, firstError } = await drive(send, callers, (started) => started < calls);
  if (errors > 0) throw new Error(`${what}: ${errors} of ${calls} calls failed, the first with: ${firstError}`);
}

export function warmUp(send, seconds, callers = 64) {
  const endAt = performance.now() + seconds * 1000;
  return drive(send, callers, () => performance.now() < endAt);
}

/** Lets the loop settle, then measures it for at least `seconds`. */
export async function measure(system, send, callers, seconds) {
  const micros = [];
  const edges = [];
  let due = { at: performance.now() + Math.min(seconds * SETTLE_SHARE, 1) * 1000, started: 2 * callers };
  // Replies come in waves, so the window opens and closes on a reply, and holds at least two of each caller's.
  const more = (started) => {
    if (edges.length < 2 && started >= due.started && performance.now() >= due.at) {
      edges.push(usageOf(system));
      due = { at: performance.now() + seconds * 1000, started: started + 2 * callers };
    }
    return edges.length < 2;
  };
  const record = (startedAt, now) => edges.length === 1 && micros.push((now - startedAt) * 1000);
  const { errors, firstError } = await drive(send, callers, more, record);
  if (errors > 0) console.error(`${system.name}: ${errors} calls failed, the first with: ${firstError}`);
  const spent = (key) => edges[1][key] - edges[0][key];
  const calls = micros.length;
  return {
    perSecond: (calls / spent("wall")) * 1e6,
    ...latenciesOf(micros),
    serverMicros: spent("server") / calls,
    driverMicros: spent("driver") / calls,
    driverThreadShare: spent("driverThread") / spent("wall"),
    machineShare: (spent("server") + spent("driver")) / spent("wall") / availableParallelism(),
    memoryMb: system.memoryMb(),
    errors,
  };
}

function usageOf(system) {
  const { user, system: kernel } = process.cpuUsage();
  const driverThread = cpuMicrosOf(`self/task/${process.pid}`);
  return { wall: performance.now() * 1000, server: system.cpuMicros(), driver: user + kernel, driverThread };
}

/** What kept the throughput from being higher. */
export function limitOf({ driverThreadShare, machineShare, driverMicros, serverMicros }) {
  if (driverThreadShare >= BUSY) return "driver";
  if (machineShare < BUSY) return "waiting";
  return driverMicros > serverMicros ? "cores, mostly driver" : "cores, mostly servers";
}
