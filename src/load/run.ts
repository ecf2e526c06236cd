import { setImmediate as breathe } from "node:timers/promises";
import { status } from "@grpc/grpc-js";
import type { LoadCall } from "./calls.js";
import { type Breakable, injectFaults } from "./faults.js";
import type { Method } from "./methods.js";
import type { Clock } from "./pacing.js";
import { NOT_SENT, type Progress, Recorder } from "./recorder.js";
import type { Results } from "./results.js";
import type { Scenario } from "./scenario.js";
import type { Sender } from "./sender.js";
import { judge } from "./thresholds.js";
import { compileWorkloads, durationOf, resolveThresholds, type Workload } from "./workload.js";

interface RunOptions {
  readonly sender: Sender;
  /** How the report names what was called. */
  readonly target: string;
  readonly cluster?: Breakable | undefined;
  /** The priorities of the clients, as far as they are known before the first reply. */
  readonly priorities?: ReadonlyMap<string, number>;
  /** Ends the run early and fails it; the reason says why. */
  readonly signal?: AbortSignal;
  readonly onProgress?: (elapsedMs: number, progress: Readonly<Progress>) => void;
  readonly onEvent?: (elapsedMs: number, text: string) => void;
}

const SHORTEST_INTERVAL_MS = 250;
/** After this many intervals their length doubles, so that a long run's timeline stays small. */
const INTERVALS_PER_LENGTH = 240;

/** Checks a scenario against the methods, and returns the function that runs it, once. */
export function prepareRun(scenario: Scenario, methods: readonly Method[]): (options: RunOptions) => Promise<Results> {
  const workloads = compileWorkloads(scenario, methods);
  const thresholds = resolveThresholds(scenario, methods);
  const endMs = durationOf(scenario);
  if (scenario.warmup >= endMs)
    throw scenario.blame({ path: ["warmup"], message: "make it shorter than the duration" });
  const late = scenario.faults.findIndex(({ atMs }) => atMs >= endMs);
  if (late >= 0) throw scenario.blame({ path: ["faults", late], message: "the run is over by then; move it forward" });

  return async (options) => {
    const startedAt = new Date().toISOString();
    const { measurements, events, failures } = await drive(scenario, workloads, endMs, options);
    if (options.signal?.aborted) failures.unshift(`the run was cut short: ${options.signal.reason}`);
    if (measurements.total.ok === 0) failures.push("no call succeeded");
    const verdicts = thresholds.map((threshold) => judge(threshold, measurements));
    const passed = failures.length === 0 && verdicts.every((verdict) => verdict.passed);
    const head = { version: 1, target: options.target, startedAt, warmupMs: scenario.warmup } as const;
    return { ...head, passed, failures, thresholds: verdicts, events, ...measurements };
  };
}

async function drive(scenario: Scenario, workloads: readonly Workload[], endMs: number, options: RunOptions) {
  const recorder = new Recorder(scenario.warmup, scenario.timeout, new Map(options.priorities));
  const over = new AbortController();
  const signal = options.signal ? AbortSignal.any([over.signal, options.signal]) : over.signal;
  const origin = performance.now();
  const clock: Clock = { now: () => performance.now() - origin, endMs, signal };
  const events: { atMs: number; text: string }[] = [];
  const note = (text: string): void => {
    events.push({ atMs: Math.round(clock.now()), text });
    options.onEvent?.(clock.now(), text);
  };

  const send = async (call: LoadCall, dueMs: number): Promise<void> => {
    const sentMs = clock.now();
    const leftMs = dueMs + scenario.timeout - sentMs;
    const ending = leftMs > 0 ? await options.sender.send(call, leftMs) : NOT_SENT;
    recorder.record(call, ending, dueMs, sentMs, clock.now());
    // A channel that is down fails calls without any I/O, and a closed loop would then starve the timers.
    if (ending.code === status.UNAVAILABLE) await breathe();
  };
  let mistake: unknown;
  const giveUp = (error: unknown): undefined => {
    mistake ??= error;
    over.abort();
  };
  const pace = (workload: Workload): Promise<void> =>
    workload.pace(clock, (dueMs, user) => {
      try {
        const call = workload.next(user);
        return call && send(call, dueMs).catch(giveUp);
      } catch (error) {
        return giveUp(error);
      }
    });

  let intervals = 0;
  let closedMs = 0;
  const tick = setInterval(() => {
    options.onProgress?.(clock.now(), recorder.progress);
    if (clock.now() - closedMs < SHORTEST_INTERVAL_MS * (2 ** Math.floor(intervals / INTERVALS_PER_LENGTH) - 0.5))
      return;
    closedMs = clock.now();
    recorder.closeInterval(closedMs);
    intervals++;
  }, SHORTEST_INTERVAL_MS);
  const faults: string[] | Promise<string[]> = options.cluster
    ? injectFaults(scenario.faults, options.cluster, signal, note)
    : [];
  await Promise.all(workloads.map(pace));
  const endedMs = clock.now();
  clearInterval(tick);
  over.abort();
  // A sliver at the end would show as a spike or a dip in the rates.
  if (endedMs - closedMs > SHORTEST_INTERVAL_MS / 2 || intervals === 0) recorder.closeInterval(endedMs);
  const failures = await faults;
  if (mistake !== undefined) throw mistake;
  return { measurements: recorder.measurements(Math.min(endedMs, endMs)), events, failures };
}
