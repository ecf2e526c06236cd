import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { UserError } from "../base/errors.js";
import type { Fault } from "./faults.js";
import type { Method } from "./methods.js";
import { loadScenario, parseScenario, type Scenario } from "./scenario.js";
import type { Threshold } from "./thresholds.js";
import { scaled } from "./workload.js";

export interface ScenarioOptions {
  readonly config: string;
  readonly address?: string[];
  readonly scenario?: string;
  readonly call?: string;
  readonly data?: unknown;
  readonly requests?: string;
  readonly client?: string;
  readonly rate?: number;
  readonly concurrency?: number;
  readonly total?: number;
  readonly proto?: string[];
  readonly importPath?: string[];
  readonly metadata?: [string, string][];
  readonly duration?: number;
  readonly warmup?: number;
  readonly timeout?: number;
  readonly fault?: Fault[];
  readonly threshold?: Threshold[];
}

/** The scenario file that is named, or else the one beside the configuration: shop-load.yaml for shop.yaml. */
export function scenarioFileOf(options: ScenarioOptions): string | undefined {
  const { scenario, call, requests, address, client, total } = options;
  if (scenario !== undefined) return scenario;
  if ((call ?? requests ?? address ?? client ?? total) !== undefined) return undefined;
  const stem = options.config.replace(/\.(ya?ml|json)$/i, "");
  return ["yaml", "yml", "json"].map((extension) => `${stem}-load.${extension}`).find(existsSync);
}

/** The file's scenario, or one client made of the options, with the options for the whole run on top. */
export function scenarioOf(options: ScenarioOptions, file: string | undefined): Scenario {
  const { call: method, data, requests, client: id, rate, concurrency, total } = options;
  const calls = method === undefined ? undefined : [{ method, data }];
  const base = file
    ? loadScenario(file)
    : parseScenario({ clients: [{ id, rate, concurrency, total, requests, calls }] });
  const absolute = (paths: readonly string[] | undefined): string[] | undefined => paths?.map((path) => resolve(path));
  let { clients } = base;
  if (file && rate !== undefined) clients = scaled(clients, "rate", rate);
  if (file && concurrency !== undefined) clients = scaled(clients, "concurrency", concurrency);
  return {
    ...base,
    proto: absolute(options.proto) ?? base.proto,
    importPaths: absolute(options.importPath) ?? base.importPaths,
    metadata: { ...base.metadata, ...Object.fromEntries(options.metadata ?? []) },
    clients,
    duration: options.duration ?? base.duration,
    // A file's warm-up was chosen for the file's duration, and must not swallow a shorter run.
    warmup:
      options.warmup ?? (options.duration === undefined ? base.warmup : Math.min(base.warmup, options.duration / 2)),
    timeout: options.timeout ?? base.timeout,
    faults: [...base.faults, ...(options.fault ?? [])],
    thresholds: [...base.thresholds, ...(options.threshold ?? [])],
    blame({ path, message }) {
      const [key, index] = path;
      const fromOption = (key === "faults" || key === "thresholds") && Number(index) >= base[key].length;
      return fromOption ? new UserError(`--${key.slice(0, -1)}: ${message}`) : base.blame({ path, message });
    },
  };
}

function ownOf(methods: readonly Method[]): Method[] {
  return methods.filter(({ name }) => !/^(eropsar|grpc)\./.test(name));
}

/** What `eropsar load` must be told when it has no scenario. Empty if there is a read that it can call. */
export function neededFlags(methods: readonly Method[]): string {
  const own = ownOf(methods);
  return own.some(({ readOnly }) => readOnly) ? "" : `--call ${own[0]?.name ?? "METHOD"} --data '{}'`;
}

/** When nothing says what to call, the methods that change nothing are called with empty requests. */
export function withDefaultCalls(scenario: Scenario, methods: readonly Method[]): Scenario {
  const own = ownOf(methods);
  const calls = own
    .filter(({ readOnly }) => readOnly)
    .map(({ name }) => ({ method: name, weight: 1, metadata: {}, expect: ["OK"] }));
  if (calls.length > 0) return { ...scenario, clients: scenario.clients.map((client) => ({ ...client, calls })) };
  const known = own.length > 1 ? `\nThe methods are ${own.map(({ name }) => name).join(", ")}` : "";
  throw new UserError(`say what to call, with --scenario FILE, --requests FILE or ${neededFlags(methods)}${known}`);
}
