import { randomInt } from "node:crypto";
import { messageOf, present, UserError } from "../base/errors.js";
import { check, type Problem, problemsError, suggest } from "../config/problems.js";
import { readTextFile } from "../config/text-file.js";
import { type CallContext, compileCall, compileHeaders, type LoadCall } from "./calls.js";
import { findMethod, type Method } from "./methods.js";
import { arrivalTimes, type Clock, closedLoop, type Fire, openLoop, peakOf } from "./pacing.js";
import { seededRandom, type Template } from "./payload.js";
import {
  ANONYMOUS,
  type ClientSettings,
  callSchema,
  clientId,
  duration,
  MAX_IN_FLIGHT,
  type Scenario,
} from "./scenario.js";
import type { Threshold } from "./thresholds.js";

/** One entry of a scenario's clients: what it sends, and when. */
export interface Workload {
  /** The next call, or nothing when all have been sent. */
  next(user: number | undefined): LoadCall | undefined;
  pace(clock: Clock, fire: Fire): Promise<void>;
}

const DEFAULT_DURATION_MS = 10_000;
const DEFAULT_CONCURRENCY = 10;

/** Without a duration, a run lasts until its calls run out, or as long as its ramps. */
export function durationOf({ duration, clients }: Scenario): number {
  if (duration !== undefined) return duration;
  if (clients.every(({ total, requests }) => total ?? requests)) return Number.POSITIVE_INFINITY;
  const rampsMs = clients.map(({ ramp }) => ramp.reduce((sum, { over }) => sum + over, 0));
  return Math.max(...rampsMs) || DEFAULT_DURATION_MS;
}

/** Scales the open-loop clients, or the closed-loop ones, so that their peaks add up to `peak`. */
export function scaled(
  clients: readonly ClientSettings[],
  key: "rate" | "concurrency",
  peak: number,
): ClientSettings[] {
  const levelOf = (client: ClientSettings): number | undefined => {
    if (key === "rate") return client.rate;
    return client.rate === undefined ? (client.concurrency ?? DEFAULT_CONCURRENCY) : undefined;
  };
  const paced = clients.filter((client) => levelOf(client) !== undefined);
  const sum = paced.reduce((all, client) => all + peakOf({ from: Number(levelOf(client)), ramp: client.ramp }), 0);
  if (sum === 0) throw new UserError(`--${key} has nothing to scale: no client of the scenario is paced by ${key}`);
  const scale = (level: number): number => (key === "rate" ? (level * peak) / sum : Math.ceil((level * peak) / sum));
  return clients.map((client) => {
    const level = levelOf(client);
    if (level === undefined) return client;
    return { ...client, [key]: scale(level), ramp: client.ramp.map(({ to, over }) => ({ to: scale(to), over })) };
  });
}

export function compileWorkloads(scenario: Scenario, methods: readonly Method[]): Workload[] {
  const options = { placeholders: true, blame: scenario.blame };
  const shared = compileHeaders(scenario.metadata, [], options);
  const seeds = seededRandom(scenario.seed ?? randomInt(2 ** 32));
  return scenario.clients.map((client, index) => {
    const headers = [...shared, ...compileHeaders(client.metadata, ["clients", index], options)];
    return compileClient(client, index, { ...options, methods, headers, clientId: client.id }, seeds);
  });
}

function compileClient(client: ClientSettings, index: number, context: CallContext, seeds: () => number): Workload {
  const wrong = (key: string, message: string): Error => context.blame({ path: ["clients", index, key], message });
  if ((client.calls === undefined) === (client.requests === undefined))
    throw wrong("calls", "give either calls or requests");
  if (client.priority !== undefined && client.id === ANONYMOUS) throw wrong("priority", "give the client an id");
  const recorded = client.requests === undefined ? undefined : readRequestFile(client.requests, context);
  const mix = (client.calls ?? []).map((call, at) => compileCall(call, ["clients", index, "calls", at], context));
  const random = seededRandom(seeds() * 2 ** 32);
  const spacing = seededRandom(seeds() * 2 ** 32);
  const choose = chooser(client, mix, random);

  const timed = recorded?.[0]?.atMs !== undefined && client.rate === undefined && client.concurrency === undefined;
  const open = timed || client.rate !== undefined;
  const profile = { from: client.rate ?? client.concurrency ?? DEFAULT_CONCURRENCY, ramp: client.ramp };
  if (peakOf(profile) === 0) throw wrong(open ? "rate" : "concurrency", "use more than 0, or add a ramp");
  if (open && client.concurrency === 0) throw wrong("concurrency", "use more than 0");
  if (open && client.think > 0) throw wrong("think", "only a closed loop thinks; remove think or rate");
  if (client.rate === undefined && client.arrivals !== "even") throw wrong("arrivals", "add a rate for the arrivals");
  if (client.rate === undefined && client.concurrency === undefined && client.ramp.length > 0) {
    throw wrong("ramp", "add the rate or the concurrency that the ramp starts from");
  }
  if (!open && peakOf(profile) > MAX_IN_FLIGHT) throw wrong("ramp", `use at most ${MAX_IN_FLIGHT} callers`);

  const total = Math.min(client.total ?? Number.POSITIVE_INFINITY, recorded?.length ?? Number.POSITIVE_INFINITY);
  let seq = 0;
  return {
    next(user) {
      if (seq >= total) return undefined;
      const call = recorded ? present(recorded[seq], "a recorded request").call : choose(user);
      seq++;
      return call({ seq, user: user ?? seq, random });
    },
    pace(clock, fire) {
      if (!open) return closedLoop(profile, client.think, clock, fire);
      const gap = client.arrivals === "even" ? () => 1 : () => -Math.log(1 - spacing()) || Number.MIN_VALUE;
      const times = timed ? recorded.map(({ atMs }) => Number(atMs)) : arrivalTimes(profile, gap);
      return openLoop(first(total, times), client.concurrency ?? MAX_IN_FLIGHT, clock, fire);
    },
  };
}

function* first(count: number, times: Iterable<number>): Generator<number> {
  let taken = 0;
  for (const time of times) {
    yield time;
    if (++taken >= count) return;
  }
}

function chooser(
  { order, calls = [] }: ClientSettings,
  mix: readonly Template<LoadCall>[],
  random: () => number,
): (user: number | undefined) => Template<LoadCall> {
  const steps = new Map<number | undefined, number>();
  const totalWeight = calls.reduce((sum, { weight }) => sum + weight, 0);
  return (user) => {
    if (order === "listed") {
      const step = steps.get(user) ?? 0;
      steps.set(user, (step + 1) % mix.length);
      return present(mix[step], "a listed call");
    }
    let left = random() * totalWeight;
    const drawn = calls.findIndex(({ weight }) => {
      left -= weight;
      return left < 0;
    });
    return present(mix.at(drawn), "a drawn call");
  };
}

/** Gives methods their full names, and refuses before the run a threshold that no call could match. */
export function resolveThresholds(scenario: Scenario, methods: readonly Method[]): Threshold[] {
  const ids = scenario.clients.map(({ id }) => id);
  return scenario.thresholds.map((threshold, index) => {
    const { scope } = threshold;
    const wrong = (message: string): Error => scenario.blame({ path: ["thresholds", index], message });
    if (scope?.kind === "client" && !ids.includes(scope.name) && scenario.clients.every(({ calls }) => calls)) {
      throw wrong(`there is no client ${scope.name}; ${suggest(scope.name, ids)}`);
    }
    if (scope?.kind !== "method") return threshold;
    try {
      return { ...threshold, scope: { ...scope, name: findMethod(methods, scope.name).name } };
    } catch (error) {
      throw wrong(messageOf(error));
    }
  });
}

interface RecordedRequest {
  readonly call: Template<LoadCall>;
  readonly atMs: number | undefined;
}

const lineSchema = callSchema.extend({ client: clientId.optional(), at: duration.optional() });

/** One JSON object on each line. All of them are checked before any is sent. */
function readRequestFile(file: string, context: CallContext): RecordedRequest[] {
  const requests: RecordedRequest[] = [];
  for (const [index, line] of readTextFile(file).split("\n").entries()) {
    if (line.trim() === "") continue;
    const blame = (...problems: Problem[]): UserError => problemsError(problems, () => `${file}:${index + 1}`);
    let json: unknown;
    try {
      json = JSON.parse(line.trim());
    } catch (error) {
      throw blame({ path: [], message: `${messageOf(error)}; write one JSON object on each line` });
    }
    const result = check(lineSchema, json);
    if ("problems" in result) throw blame(...result.problems);
    const { client = context.clientId, at, ...call } = result.value;
    const previous = requests.at(-1);
    if (previous && (previous.atMs === undefined) !== (at === undefined)) {
      throw blame({ path: ["at"], message: "give every request a time, or none" });
    }
    if (Number(at) < Number(previous?.atMs)) {
      throw blame({ path: ["at"], message: "this is before the previous request; sort the file by time" });
    }
    requests.push({
      atMs: at,
      call: compileCall(call, [], { ...context, clientId: client, placeholders: false, blame }),
    });
  }
  if (requests.length === 0) throw new UserError(`${file}: there are no requests in it`);
  return requests;
}
