import { status } from "@grpc/grpc-js";
import { Registry } from "prom-client";
import type { Driver } from "../driver/driver.js";
import type { LocalReplica } from "../driver/local-replica.js";
import { BACKGROUND_PRIORITY } from "../scheduling/decision.js";
import type { ReplicaRouter } from "../server/replica-router.js";
import { Code } from "../wire/call.js";
import { Families, increment, type Series } from "./families.js";
import { Tally } from "./tally.js";

/** These series exist from the start, because Prometheus sees no increase in one that first appears above zero. */
const USUAL_REFUSALS: readonly number[] = [Code.deadlineExceeded, Code.resourceExhausted, Code.unavailable];

/** Starts counting. The registry is this replica's own, so several replicas can share a process. */
export function startMetrics(replica: LocalReplica, router: ReplicaRouter): Registry {
  const { config, self, service } = replica;
  const tally = new Tally(service.methods.map(({ path }) => path));
  replica.on("driver", (event) => tally.observe(event));
  router.on("answered", ({ call }, reply, startedAt, trace) =>
    tally.answered(call.method, reply, startedAt, trace, performance.now()),
  );
  const registry = new Registry();
  registry.setDefaultLabels({ group: config.cluster, replica: self.id });
  const families = new Families(registry);
  declareGroup(families, replica, router, tally);
  declareCalls(families, tally);
  for (const { name, help, label, read } of replica.gauges) {
    families.gauge(name, help, () => Object.entries(read()).map(([value, count]) => [{ [label]: value }, count]));
  }
  declareProcess(families);
  return registry;
}

/** How many unstable requests History holds, by priority. */
export function queueOf(driver: Driver | undefined): Float64Array {
  const queue = new Float64Array(BACKGROUND_PRIORITY + 1);
  for (const { request } of driver?.history.unstable ?? []) increment(queue, request.priority);
  return queue;
}

function declareGroup(add: Families, replica: LocalReplica, router: ReplicaRouter, tally: Tally): void {
  const { id } = replica.self;
  const fromDriver = (name: string, help: string, read: (driver: Driver) => number | Series<number>): void =>
    add.gauge(name, help, () => (replica.driver === undefined ? [] : read(replica.driver)));
  add.gauge("eropsar_ready", "1 when executing in step with a majority.", () => Number(router.view().ready));
  add.gauge("eropsar_coordinator", "1 on the replica that coordinates.", () =>
    Number(router.view().coordinator === id),
  );
  fromDriver("eropsar_voters", "How many replicas vote.", (driver) => driver.roster.voters.length);
  fromDriver("eropsar_round", "The round. It grows when the coordinator changes.", (driver) => driver.consensus.round);
  fromDriver("eropsar_lep", "How much of History this replica has executed.", (driver) => driver.scheduler.lep);
  fromDriver("eropsar_gep", "How much of History is stable.", (driver) => driver.history.gep);
  fromDriver(
    "eropsar_execution_lag_seconds",
    "How long stable work has been waiting for this replica's executor.",
    (driver) => driver.pace.lagMs / 1000,
  );
  fromDriver("eropsar_peer_suspected", "1 while this replica suspects the peer.", (driver) =>
    driver.members.flatMap((peer) => (peer.id === id ? [] : [[{ peer: peer.id }, +driver.suspects(peer.id)]])),
  );
  fromDriver("eropsar_queue_requests", "Requests in History that are not stable yet.", (driver) =>
    Array.from(queueOf(driver), (count, priority) => [{ priority }, count]),
  );
  add.gauge("eropsar_queue_limit_requests", "The setting queue.requests.", () => replica.config.queue.requests);
  add.counter("eropsar_decisions_total", "Decisions that this replica has learned.", () => tally.decisions);
  add.counter("eropsar_removals_total", "Requests that decisions took out of History.", () =>
    Object.entries(tally.removals).map(([reason, count]) => [{ reason }, count]),
  );
  add.counter("eropsar_repairs_total", "Times that this replica stopped to repair itself.", () =>
    Object.entries(tally.repairs).map(([reason, count]) => [{ reason }, count]),
  );
  add.counter(
    "eropsar_disagreements_total",
    "Replies or states on which no majority agreed.",
    () => tally.disagreements,
  );
}

function declareCalls(add: Families, tally: Tally): void {
  const callers = [...tally.priorities.entries()].slice(1, BACKGROUND_PRIORITY);
  const byCode = (labels: object, counts: Float64Array, always: readonly number[]) =>
    [...counts.entries()]
      .filter(([code, count]) => count > 0 || always.includes(code))
      .map(([code, count]) => [{ ...labels, code: status[code] ?? code }, count] as const);

  add.counter("eropsar_calls_total", "Calls that entered at this replica and were answered.", () =>
    [...tally.calls].flatMap(([method, counts]) => byCode({ method }, counts, [Code.ok])),
  );
  add.counter("eropsar_refusals_total", "Of those, the calls that the group answered in place of a handler.", () =>
    callers.flatMap(([priority, { refusals }]) => byCode({ priority }, refusals, USUAL_REFUSALS)),
  );
  add.counter("eropsar_rollbacks_total", "Runs that this replica interrupted or undid.", () =>
    tally.priorities.map(({ rollbacks }, priority) => [{ priority }, rollbacks]),
  );
  add.counter("eropsar_reruns_total", "Undone requests that went on where they were, or started again.", () =>
    callers.flatMap(([priority, { reruns }]) =>
      Object.entries(reruns).map(([how, count]) => [{ priority, how }, count] as const),
    ),
  );
  add.counter(
    "eropsar_forced_stops_total",
    "Times that the writer was killed because code would not stop.",
    () => tally.forcedStops,
  );
  add.histogram("eropsar_call_duration_seconds", "From admission to answer, for calls that were not refused.", () =>
    callers.map(([priority, { duration }]) => [{ priority }, duration]),
  );
  add.histogram("eropsar_stage_duration_seconds", "The time that ordered calls spent in each stage.", () =>
    callers.flatMap(([priority, { stages }]) =>
      Object.entries(stages).map(([stage, histogram]) => [{ priority, stage }, histogram] as const),
    ),
  );
}

/** prom-client's default collectors start timers and observers that cannot be stopped, and fail promtool's check. */
function declareProcess(add: Families): void {
  add.counter("process_cpu_seconds_total", "User and system CPU time of all threads.", () => {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1e6;
  });
  add.gauge("process_resident_memory_bytes", "Resident memory.", () => process.memoryUsage.rss());
  add.gauge("process_start_time_seconds", "When the process started.", () => performance.timeOrigin / 1000);
  add.counter(
    "eropsar_event_loop_busy_seconds_total",
    "Time that the replica's own thread was not idle.",
    () => performance.eventLoopUtilization().active / 1000,
  );
}
