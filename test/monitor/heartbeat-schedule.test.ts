import fc from "fast-check";
import { expect, test } from "vitest";
import { HeartbeatSchedule } from "../../src/monitor/domain/heartbeat-schedule.js";

test("Delphus, Figure 16: one heartbeat in three periods does not fit, but one in two does", () => {
  const schedule = new HeartbeatSchedule(1);
  for (const period of [1, 3, 5]) schedule.add(`full ${period}`, { every: 6, offset: period });
  const cadence = schedule.find(3);
  expect(cadence).toEqual({ every: 2, offset: 0 });
  schedule.add("new", cadence);
  const superPeriod = [1, 2, 3, 4, 5, 6].map((period) => schedule.due(period).join());
  expect(superPeriod).toEqual(["full 1", "new", "full 3", "new", "full 5", "new"]);
  expect(schedule.find(1000)).toBeUndefined();
});

test("whatever is admitted keeps its gap, and no period overflows", () => {
  fc.assert(
    fc.property(fc.array(fc.integer({ min: 1, max: 150 }), { maxLength: 40 }), (gaps) => {
      const schedule = new HeartbeatSchedule(2);
      const admitted = [...gaps.keys()].filter((key) => {
        const cadence = schedule.find(gaps[key]);
        if (cadence) schedule.add(key, cadence);
        return cadence;
      });
      const lastBeat = gaps.map(() => -1);
      for (let period = 0; period < 300; period++) {
        const due = schedule.due(period);
        if (due.length > 2 || admitted.some((key) => period - lastBeat[key] > gaps[key])) return false;
        for (const key of due) lastBeat[key] = period;
      }
      return true;
    }),
  );
});
