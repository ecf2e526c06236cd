import { Metadata } from "@grpc/grpc-js";
import { measure, repeat, warmUp } from "../driver.js";
import { errorsIn, figure, groupsOf, median, medianOf, spreadOf } from "../figures.js";
import { Eropsar } from "../systems/eropsar.js";
import { KV } from "../systems/services.js";
import { filledKeys } from "../workloads/keys.js";

const STAGES = ["order", "dispatch", "process", "stabilize"];
const TIMED_CALLS = 300;

/** Throughput and round trip on 3, 4 and 5 replicas, which share each start of a group. */
export async function groupSizes(options, record) {
  const [rates, trips] = ["replicas", "stages"].map((section) => options.only.includes(section));
  for (let run = 0; run < options.runs; run++) {
    for (const replicas of trips ? [3, 4, 5] : [3, 5]) {
      await new Eropsar(KV, options, replicas).use(async (system) => {
        const client = await system.client("interceptor");
        const keys = await filledKeys(client);
        await warmUp(keys.mix(client), options.warmup);
        if (rates && replicas !== 4) {
          record("replicas", { replicas, ...(await measure(system, keys.mix(client), 256, options.seconds)) });
        }
        if (trips) record("stages", { replicas, ...(await timeStages(keys, client)) });
        await keys.readBack(client);
      });
    }
  }
}

async function timeStages(keys, client) {
  const metadata = new Metadata();
  metadata.set("eropsar-timing", "1");
  const put = keys.mix(client, { metadata: () => metadata });
  const calls = [];
  const timed = (caller, callers, done) => {
    const startedAt = performance.now();
    put(caller, callers, done).on("status", ({ metadata: trailers }) => {
      const pairs = String(trailers.get("eropsar-timing")[0]).split(",");
      const stages = Object.fromEntries(pairs.map((pair) => pair.split("=")).map(([stage, ms]) => [stage, Number(ms)]));
      const roundTrip = performance.now() - startedAt;
      const send = Number(trailers.get("eropsar-entered")[0]) - performance.timeOrigin - startedAt;
      const back = STAGES.reduce((rest, stage) => rest - stages[stage], roundTrip - send);
      calls.push({ ...stages, roundTrip, send, back });
    });
  };
  await repeat("timing", timed, 1, TIMED_CALLS);
  // A call that a faster replica answered lacks the later stages.
  const typical = (key) => median(calls.map((call) => call[key]).filter(Number.isFinite));
  return {
    ...Object.fromEntries(["roundTrip", "send", "back", ...STAGES].map((key) => [key, typical(key)])),
    errors: 0,
  };
}

export function replicaRows(samples) {
  return groupsOf(samples, "replicas").map((group) => ({
    Replicas: group[0].replicas,
    "Calls/s": spreadOf(group, "perSecond"),
    "p50 ms": figure(medianOf(group, "p50Ms")),
    "p99 ms": figure(medianOf(group, "p99Ms")),
    "Server µs": figure(medianOf(group, "serverMicros")),
    Errors: errorsIn(group),
  }));
}

export function stageRows(samples) {
  return groupsOf(samples, "replicas").map((group) => ({
    Replicas: group[0].replicas,
    "Round trip ms": spreadOf(group, "roundTrip"),
    Send: figure(medianOf(group, "send")),
    Order: figure(medianOf(group, "order")),
    Dispatch: figure(medianOf(group, "dispatch")),
    Process: figure(medianOf(group, "process")),
    Stabilize: figure(medianOf(group, "stabilize")),
    Return: figure(medianOf(group, "back")),
  }));
}
