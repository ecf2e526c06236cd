import { expect, test } from "vitest";
import { arrivalTimes, closedLoop, levelAt, openLoop } from "../../src/load/pacing.js";
import { seededRandom } from "../../src/load/payload.js";
import { sleep } from "../support/wait.js";

function countsPerSecond(profile, seconds, gap = () => 1) {
  const counts = Array(seconds).fill(0);
  for (const time of arrivalTimes(profile, gap)) {
    if (time >= seconds * 1000) break;
    counts[Math.floor(time / 1000)]++;
  }
  return counts;
}

function clockUntil(endMs) {
  const origin = performance.now();
  return { now: () => performance.now() - origin, endMs, signal: new AbortController().signal };
}

test("arrivals follow ramps up from nothing, steps, and ramps down to nothing", () => {
  const ramp = [
    { to: 200, over: 2000 },
    { to: 40, over: 0 },
    { to: 40, over: 1000 },
    { to: 0, over: 2000 },
  ];
  expect(countsPerSecond({ from: 0, ramp }, 6)).toEqual([50, 150, 40, 30, 10, 0]);
  expect([0, 500, 2000, 4000, 9000].map((time) => levelAt({ from: 0, ramp }, time))).toEqual([0, 50, 40, 20, 0]);
});

test("Poisson arrivals keep the mean rate and vary around it", () => {
  const random = seededRandom(1);
  const counts = countsPerSecond({ from: 100, ramp: [] }, 200, () => -Math.log(1 - random()));
  const mean = counts.reduce((sum, count) => sum + count) / counts.length;
  const variance = counts.reduce((sum, count) => sum + (count - mean) ** 2, 0) / counts.length;
  expect(Math.abs(mean - 100)).toBeLessThan(3);
  expect(Math.abs(variance - 100)).toBeLessThan(30);
});

test("an open loop that is held back omits no call, and each keeps the time it was due", async () => {
  const clock = clockUntil(100);
  const fired = [];
  await openLoop(
    arrivalTimes({ from: 100, ramp: [] }, () => 1),
    1,
    clock,
    (dueMs) => {
      fired.push({ dueMs, lateMs: clock.now() - dueMs });
      return sleep(fired.length === 1 ? 200 : 0);
    },
  );
  expect(fired.map(({ dueMs }) => Math.round(dueMs))).toEqual([5, 15, 25, 35, 45, 55, 65, 75, 85, 95]);
  for (const { lateMs } of fired.slice(1)) expect(lateMs).toBeGreaterThan(100);
});

test("a closed loop has as many calls out as its ramp says", async () => {
  let timeMs = 0;
  const out = new Set();
  const mostOut = { 0: 0, 1000: 0, 2000: 0 };
  const ramp = [
    { to: 2, over: 1000 },
    { to: 5, over: 0 },
    { to: 5, over: 1000 },
    { to: 1, over: 0 },
  ];
  let calls = 0;
  const clock = { ...clockUntil(3000), now: () => timeMs };
  await closedLoop({ from: 2, ramp }, 0, clock, async (dueMs, user) => {
    out.add(user);
    mostOut[dueMs] = Math.max(mostOut[dueMs], user);
    if (++calls >= 20 && out.size >= levelAt({ from: 2, ramp }, timeMs)) {
      [timeMs, calls] = [timeMs + 1000, 0];
      out.clear();
    }
    await sleep(1);
  });
  expect(mostOut).toEqual({ 0: 2, 1000: 5, 2000: 1 });
});
