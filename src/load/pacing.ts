import { setImmediate as breathe, setTimeout as sleep } from "node:timers/promises";
import { timerDelay } from "../base/timer-delay.js";

/** A level that starts at `from`, moves in straight lines through the ramp, and then stays. */
interface Profile {
  readonly from: number;
  readonly ramp: readonly { readonly to: number; readonly over: number }[];
}

/** The time of one run. */
export interface Clock {
  /** Milliseconds since the start. */
  now(): number;
  readonly endMs: number;
  /** Ends the run early. */
  readonly signal: AbortSignal;
}

/** Sends the next call, which was due at `dueMs`. Gives nothing when there are no more. It never rejects. */
export type Fire = (dueMs: number, user?: number) => Promise<void> | undefined;

const IDLE_POLL_MS = 20;
const BURST = 100;

export function levelAt({ from, ramp }: Profile, timeMs: number): number {
  let level = from;
  let leftMs = timeMs;
  for (const { to, over } of ramp) {
    if (leftMs < over) return level + ((to - level) * leftMs) / over;
    leftMs -= over;
    level = to;
  }
  return level;
}

export function peakOf({ from, ramp }: Profile): number {
  return Math.max(from, ...ramp.map(({ to }) => to));
}

/** When calls are due at a rate per second. `gap` is the distance to the next in calls: 1 spaces them evenly. */
export function* arrivalTimes({ from, ramp }: Profile, gap: () => number): Generator<number> {
  let rate = from / 1000;
  let startMs = 0;
  let calls = gap() / 2;
  for (const { to, over } of ramp) {
    const slope = (to / 1000 - rate) / over;
    const callsInStep = ((rate + to / 1000) / 2) * over;
    // The time t at which rate * t + slope * t^2 / 2 reaches `calls`, in the form that allows a slope of 0.
    for (; calls < callsInStep; calls += gap()) {
      yield startMs + (2 * calls) / (rate + Math.sqrt(rate * rate + 2 * slope * calls));
    }
    calls -= callsInStep;
    startMs += over;
    rate = to / 1000;
  }
  for (; rate > 0; calls += gap()) yield startMs + calls / rate;
}

/**
 * Calls are due whether or not earlier ones were answered. One that leaves late, because this process stalled or
 * `maxInFlight` were out, keeps its due time, so its wait is measured rather than omitted.
 */
export async function openLoop(times: Iterable<number>, maxInFlight: number, clock: Clock, fire: Fire): Promise<void> {
  let inFlight = 0;
  let sent = 0;
  let wake = (): void => {};
  const oneEnds = (): Promise<void> => new Promise((resolve) => (wake = resolve));
  const ended = (): void => {
    inFlight--;
    wake();
  };
  for (const dueMs of times) {
    if (dueMs >= clock.endMs) {
      await until(clock.endMs, clock);
      break;
    }
    if (dueMs > clock.now()) await until(dueMs, clock);
    else if (++sent % BURST === 0) await breathe();
    while (inFlight >= maxInFlight) await oneEnds();
    const call = clock.signal.aborted ? undefined : fire(dueMs);
    if (call === undefined) break;
    inFlight++;
    void call.then(ended);
  }
  while (inFlight > 0) await oneEnds();
}

/** Each caller waits for its reply, thinks, and calls again. The profile says how many callers there are. */
export async function closedLoop(profile: Profile, thinkMs: number, clock: Clock, fire: Fire): Promise<void> {
  const lastChangeMs = profile.ramp.reduce((sum, { over }) => sum + over, 0);
  let exhausted = false;
  const caller = async (user: number): Promise<void> => {
    for (let now = clock.now(); now < clock.endMs && !clock.signal.aborted && !exhausted; now = clock.now()) {
      if (user > Math.round(levelAt(profile, now))) {
        if (now > lastChangeMs) return;
        await until(now + IDLE_POLL_MS, clock);
        continue;
      }
      const call = fire(now, user);
      exhausted ||= call === undefined;
      await call;
      if (thinkMs > 0 && !exhausted) await until(Math.min(clock.now() + thinkMs, clock.endMs), clock);
    }
  };
  await Promise.all(Array.from({ length: Math.round(peakOf(profile)) }, (_, index) => caller(index + 1)));
}

async function until(timeMs: number, clock: Clock): Promise<void> {
  // Short sleeps see the signal without a listener for each of thousands of callers. Timers can also fire early.
  while (clock.now() < timeMs && !clock.signal.aborted) await sleep(timerDelay(Math.min(timeMs - clock.now(), 100)));
}
