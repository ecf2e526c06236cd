import { execFileSync, spawnSync } from "node:child_process";
import { describe, expect, test } from "vitest";
import { replay } from "../../bench/detectors/replay.js";
import { DETECTOR_KINDS } from "../../src/config/detector.js";
import { configureDetector, LinkEstimator } from "../../src/detection/estimator.js";
import { margins, predictors } from "../../src/detection/predictors.js";
import { QualityMeter } from "../../src/detection/quality.js";
import { selectDetector } from "../../src/detection/select.js";
import { nfdE, TIMEOUTS } from "../../src/detection/timeout.js";
import { seeded } from "./seeded.js";

const series = (length, valueAt) => Array.from({ length }, (_, index) => valueAt(index));
const lastOf = (step, samples) => samples.map((sample) => step(sample)).at(-1);

describe("predictors and margins", () => {
  const ramp = series(400, (index) => 2 * index);

  test.each([
    ["last", 798],
    ["mean", 399],
    ["window", 783],
    ["low-pass", 784],
    ["double-average", 800],
    ["brown", 800],
  ])("after 0, 2, ... 798, %s predicts %d", (name, expected) => {
    expect(lastOf(predictors[name](), ramp)).toBeCloseTo(expected);
  });

  test("ARIMA learns an alternation that the last value always gets wrong", () => {
    expect(
      lastOf(
        predictors.arima(),
        series(2001, (index) => (index % 2) * 20),
      ),
    ).toBeCloseTo(20, 0);
  });

  test("adaptive margins grow with jitter and shrink after it", () => {
    for (const create of [margins.error, margins.confidence]) {
      const margin = create();
      const afterJitter = lastOf(
        (delay) => margin(delay, 10),
        series(200, (index) => (index % 2) * 20),
      );
      expect(afterJitter).toBeGreaterThan(30);
      expect(
        lastOf(
          (delay) => margin(delay, 10),
          series(200, () => 10),
        ),
      ).toBeCloseTo(0);
    }
  });
});

describe("timeouts", () => {
  const timing = { periodMs: 100, marginMs: 50 };

  test("NFD-E expects the mean delay, and a lost heartbeat does not move it", () => {
    const timeout = nfdE(timing);
    timeout(7, 5010);
    timeout(8, 5130);
    expect(timeout(10, 5320)).toBeCloseTo(5420 + 50);
  });

  test.each([...TIMEOUTS])("%s trusts a steady sender and stays bounded after a pause of an hour", (_name, create) => {
    const timeout = create(timing);
    for (let sequence = 0; sequence < 50; sequence++) {
      expect(timeout(sequence, 777 + sequence * 100)).toBeCloseTo(777 + sequence * 100 + 150);
    }
    for (let sequence = 50; sequence < 300; sequence++) {
      expect(timeout(sequence, 3_600_000)).toBeLessThanOrEqual(3_601_500);
    }
  });

  test.each(DETECTOR_KINDS)(
    "a replica's %s suspects silence and broken links, and takes a restarted peer back",
    (kind) => {
      const detector = selectDetector({ kind, heartbeatMs: 50, timeoutMs: 250 }, { id: "self", clock: () => 0 });
      const beat = (sequence, now) => {
        detector.heard("p", now);
        detector.heartbeat("p", { sequence }, now);
      };
      expect(detector.suspects("p", 0)).toBe(true);
      for (let sequence = 0; sequence <= 20; sequence++) beat(sequence, sequence * 50);
      expect([1249, 1252].map((now) => detector.suspects("p", now))).toEqual([false, true]);
      detector.heard("p", 1200);
      expect(detector.suspects("p", 1300)).toBe(false);
      detector.disconnected("p", 1300);
      expect(detector.suspects("p", 1300)).toBe(true);
      beat(0, 9000);
      expect([9249, 9252].map((now) => detector.suspects("p", now))).toEqual([false, true]);
    },
  );
});

describe("measuring", () => {
  test("quality counts a mistake once, and not the silence of a restart", () => {
    const meter = new QualityMeter();
    for (const [now, suspectAt] of [
      [0, 150],
      [100, 250],
      [300, 280],
      [400, 550],
      [500, 650],
    ])
      meter.record(now, suspectAt);
    meter.interrupt();
    meter.record(9000, 9150);
    expect(meter.quality).toEqual({ detectionMs: 125, mistakes: 1, recurrenceMs: 500, mistakeMs: 150, accuracy: 0.7 });
  });

  test("the comparison finds the one mistake in a trace", () => {
    const beats = [0, 1, 2, 10, 11].map((sequence) => ({
      sequence,
      sentAt: sequence * 50,
      arrivedAt: sequence * 50 + 5,
    }));
    const { mistakes, mistakeMs, detectionMs } = replay({ name: "gap", beats }, "nfd-e", 250);
    expect([mistakes, Math.round(mistakeMs), Math.round(detectionMs)]).toEqual([1, 150, 255]);
  });

  test("the estimator finds loss and variance", () => {
    const random = seeded(1);
    const link = new LinkEstimator(100);
    for (let sequence = 0; sequence < 3000; sequence++) {
      if (random() >= 0.1) link.record(sequence, 0, 1e9 + sequence * 100 + 30 * random());
    }
    expect(link.loss).toBeCloseTo(0.1, 1);
    expect(Math.abs(link.variance - 30 ** 2 / 12)).toBeLessThan(5);
  });

  test("the estimator takes a sender's pause as delay, not as loss", () => {
    const link = new LinkEstimator(100);
    link.record(0, 0, 0);
    link.record(3, 2, 300);
    expect([link.loss, link.variance]).toEqual([0, (200 ** 2 + 100 ** 2) / 4 - 75 ** 2]);
  });
});

describe("the configurator", () => {
  const command =
    "dist/cli/main.js detector configure --detection-ms 1000 --recurrence-ms 3600000 --mistake-ms 1000 --json";

  test("gives the thesis's period of 330 ms, and a margin of 670 ms", () => {
    const output = execFileSync(process.execPath, `${command} --loss 0.01759 --variance 25.3356`.split(" "));
    expect(JSON.parse(String(output))).toEqual({ periodMs: 330, marginMs: 670 });
  });

  test.each([
    ["1", 1, "cannot be met"],
    ["2%", 2, "Use 0 to 1"],
  ])("refuses a loss of %s", (loss, code, message) => {
    const { status, stderr } = spawnSync(process.execPath, `${command} --loss ${loss} --variance 1`.split(" "));
    expect([status, String(stderr)]).toEqual([code, expect.stringContaining(message)]);
  });

  test("NFD-E keeps the bounds that it was configured for", () => {
    const bounds = { detectionMs: 400, recurrenceMs: 60_000, mistakeMs: 200 };
    const timing = configureDetector(bounds, { loss: 0.1, variance: 20 ** 2 / 12 });
    const [random, timeout, meter] = [seeded(2), nfdE(timing), new QualityMeter()];
    for (let sequence = 0; sequence < 200_000; sequence++) {
      const now = sequence * timing.periodMs + 20 * random();
      if (random() >= 0.1) meter.record(now, timeout(sequence, now));
    }
    const { detectionMs, recurrenceMs, mistakeMs } = meter.quality;
    expect(Math.round(detectionMs)).toBeLessThanOrEqual(bounds.detectionMs);
    expect(recurrenceMs).toBeGreaterThan(bounds.recurrenceMs);
    expect(mistakeMs).toBeLessThan(bounds.mistakeMs);
  });
});
