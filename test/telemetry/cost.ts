// What metrics and spans add to one call when no SDK is registered: npx tsx test/telemetry/cost.ts
import { EventEmitter } from "node:events";
import { startMetrics } from "../../src/telemetry/metrics.js";
import { startSpans } from "../../src/telemetry/spans.js";
import { success } from "../../src/wire/call.js";

const CALLS = 500_000;
const method = "/shop.Shop/Checkout";
const options = { config: { cluster: "shop" }, self: { id: "a" }, service: { methods: [{ path: method }] } };
const admission = { call: { method, metadata: [] }, clientId: "checkout" };
const reply = { position: 1, priority: 1, outcome: success() };

function nanosecondsPerCall(start) {
  const entry = new EventEmitter();
  start(entry);
  const rounds = Array.from({ length: 5 }, () => {
    const at = performance.now() - 3;
    const trace = { submittedAt: at, decidedAt: at + 1, executedAt: at + 2, runMicros: 300, rollbacks: 0 };
    const before = process.cpuUsage();
    for (let count = 0; count < CALLS; count++) entry.emit("answered", admission, reply, at, trace);
    const { user, system } = process.cpuUsage(before);
    return Math.round(((user + system) * 1000) / CALLS);
  });
  return rounds.sort((a, b) => a - b)[2];
}

console.log({
  metricsNs: nanosecondsPerCall((entry) => startMetrics(Object.assign(new EventEmitter(), { options }), entry)),
  spansNs: nanosecondsPerCall((entry) => startSpans(entry, "a")),
});
