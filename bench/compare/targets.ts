import { bestOf, figure, having, medianOf } from "./figures.js";
import { gapRatio } from "./sections/failover.js";
import { growthsOf } from "./sections/scale.js";

const ETCD = { system: "etcd" };
const PLAIN = { system: "eropsar", client: "plain" };
const BATCHED = { system: "eropsar", client: "interceptor" };

const atLeast = (bound, unit) => ({ target: `at least ${bound}${unit}`, meets: (value) => value >= bound });
const atMost = (bound, unit) => ({ target: `at most ${bound}${unit}`, meets: (value) => value <= bound });

/** Each target with its measured value, which is NaN where the run left out something that it needs. */
export function judge({
  puts = [],
  reads = [],
  failover = [],
  replicas = [],
  memory = [],
  scale = [],
  saturation = [],
}) {
  const rate = (samples, fields) => medianOf(having(samples, fields), "perSecond");
  const p50 = (fields) => medianOf(having(puts, { ...fields, callers: 1 }), "p50Ms");
  const memoryAfter = (calls) => medianOf(having(memory, { calls }), "memoryMb");
  const growths = growthsOf(scale).map(({ ratio }) => ratio);
  const lines = [
    [
      "Puts, 256 callers, client interceptor",
      rate(puts, { ...BATCHED, callers: 256 }) / bestOf(having(puts, ETCD)),
      atLeast(3, " × etcd's best"),
    ],
    [
      "Puts, 64 callers, plain gRPC client",
      rate(puts, { ...PLAIN, callers: 64 }) / rate(puts, { ...ETCD, callers: 64 }),
      atLeast(1, " × etcd"),
    ],
    ["One caller, p50, plain gRPC client", p50(PLAIN) / p50(ETCD), atMost(1, " × etcd")],
    ["One caller, p50, client interceptor", p50(BATCHED) / p50(ETCD), atMost(1, " × etcd")],
    [
      "Read mix, client interceptor",
      rate(reads, { ...BATCHED, callers: 256 }) / bestOf(having(reads, ETCD)),
      atLeast(3, " × etcd's best"),
    ],
    ["Longest gap, coordinator killed", gapRatio(failover, "eropsar", "SIGKILL"), atMost(0.1, " × etcd")],
    ["Longest gap, coordinator frozen", gapRatio(failover, "eropsar", "SIGSTOP"), atMost(0.35, " × etcd")],
    [
      "Coordinator changes in 10 minutes at saturation",
      saturation.find(({ seconds }) => seconds >= 600)?.changes ?? Number.NaN,
      atMost(1, ""),
    ],
    [
      "Five replicas against three",
      rate(replicas, { replicas: 5 }) / rate(replicas, { replicas: 3 }),
      atLeast(0.55, " × the throughput"),
    ],
    ["Memory after 1,000,000 calls", memoryAfter(1e6), { target: "under 250 MB", meets: (mb) => mb < 250 }],
    ["The same against 100,000 calls", memoryAfter(1e6) / memoryAfter(1e5), atMost(1.15, " ×")],
    [
      "Time a call, 10 times the queue, clients or rows",
      growths.length > 0 ? Math.max(...growths) : Number.NaN,
      atMost(1.5, " ×, the worst"),
    ],
  ];
  return lines.map(([measure, value, { target, meets }]) => {
    const verdict = Number.isNaN(value) ? "not run" : meets(value) ? "met" : "missed";
    return { measure, value, target, verdict };
  });
}

export function targetRows(targets) {
  return targets.map(({ measure, value, target, verdict }) => ({
    Measure: measure,
    Measured: Number.isInteger(value) ? value : figure(value),
    Target: target,
    Verdict: verdict,
  }));
}
