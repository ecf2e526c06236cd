import { figure, having, medianOf } from "./figures.js";
import { gapRatio } from "./sections/failover.js";
import { growthsOf } from "./sections/scale.js";

const ETCD = { system: "etcd", client: "h2load" };
const PLAIN = { system: "eropsar", client: "h2load" };
const BATCHED = { system: "eropsar", client: "interceptor" };

const atLeast = (bound, unit) => ({ target: `at least ${bound}${unit}`, meets: (value) => value >= bound });
const atMost = (bound, unit) => ({ target: `at most ${bound}${unit}`, meets: (value) => value <= bound });

/** Each target with its measured value, which is NaN where the run left out something that it needs. */
export function judge({
  puts = [],
  reads = [],
  quiet = [],
  failover = [],
  replicas = [],
  memory = [],
  scale = [],
  saturation = [],
}) {
  const rate = (samples, fields) => medianOf(having(samples, fields), "perSecond");
  const p50 = (samples, fields) => medianOf(having(samples, fields), "p50Ms");
  const crowd = (samples, fields) =>
    rate(samples, { ...fields, callers: 256 }) / rate(samples, { ...ETCD, callers: 256 });
  const lone = (fields) => p50(puts, { ...fields, callers: 1 }) / p50(puts, { ...ETCD, callers: 1 });
  const memoryAfter = (calls) => medianOf(having(memory, { calls }), "memoryMb");
  const growths = growthsOf(scale).map(({ ratio }) => ratio);
  const lines = [
    ["Puts, 256 callers, client interceptor", crowd(puts, BATCHED), atLeast(1.25, " × etcd")],
    ["Puts, 256 callers, plain gRPC", crowd(puts, PLAIN), atLeast(0.75, " × etcd")],
    ["One caller, p50, client interceptor", lone(BATCHED), atMost(2, " × etcd")],
    ["One caller, p50, plain gRPC", lone(PLAIN), atMost(2, " × etcd")],
    [
      "20 calls a second, p50, both from Node",
      p50(quiet, BATCHED) / p50(quiet, { system: "etcd" }),
      atMost(1.5, " × etcd"),
    ],
    ["90% reads, 256 callers, client interceptor", crowd(reads, BATCHED), atLeast(1.25, " × etcd")],
    ["Longest gap, coordinator killed", gapRatio(failover, "eropsar", "SIGKILL"), atMost(0.04, " × etcd")],
    ["Longest gap, coordinator frozen", gapRatio(failover, "eropsar", "SIGSTOP"), atMost(0.22, " × etcd")],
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
