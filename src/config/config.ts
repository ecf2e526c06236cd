import { dirname, resolve } from "node:path";
import { parse } from "yaml";
import type { z } from "zod";
import { present, UserError } from "../base/errors.js";
import { formatAddress, isLoopback, parseAddress } from "./address.js";
import { SettingsFile, setAt } from "./document.js";
import { check, type KeyPath, type Problem, problemsError } from "./problems.js";
import { type Config, configJsonSchema, PATH_MARK, type ReplicaConfig, settingsSchema } from "./schema.js";

export type { Config, ConfigInput, ReplicaConfig } from "./schema.js";

/** Reads a YAML or JSON configuration. Variables such as EROPSAR_DATA_DIR replace what it says. */
export function loadConfig(file: string, env: Readonly<Record<string, string | undefined>> = process.env): Config {
  const settings = new SettingsFile(file);
  const mayOverride = Object.keys(env).some((variable) => variable.startsWith("EROPSAR_"));
  const overrides = mayOverride ? overridableSettings().filter(({ variable }) => env[variable]) : [];
  for (const override of overrides) {
    setAt(settings.data, override.path, valueOfOverride(override, env[override.variable] ?? ""));
  }
  const placeOf = (path: KeyPath): string =>
    overrides.find((override) => override.path.every((key, depth) => key === path[depth]))?.variable ??
    settings.placeOf(path);
  return withoutConflicts(settings.check(settingsSchema(dirname(resolve(file))), placeOf), placeOf);
}

/** Checks a configuration that a program holds. Paths are relative to `baseDir`; the environment is not read. */
export function parseConfig(object: unknown, baseDir: string = process.cwd()): Config {
  const placeOf = (): string => "configuration";
  const result = check(settingsSchema(baseDir), object);
  if ("problems" in result) throw problemsError(result.problems, placeOf);
  return withoutConflicts(result.value, placeOf);
}

function withoutConflicts(config: Config, placeOf: (path: KeyPath) => string): Config {
  const conflicts = [...conflictsIn(config)];
  if (conflicts.length > 0) throw problemsError(conflicts, placeOf);
  return config;
}

export function replicaOf(config: Config, id: string): ReplicaConfig {
  const replica = config.replicas.find((candidate) => candidate.id === id);
  if (replica !== undefined) return replica;
  const ids = config.replicas.map((known) => known.id).join(", ");
  throw new UserError(`cluster ${config.cluster} has no replica ${JSON.stringify(id)}; use one of ${ids}`);
}

/** What to bind for one of a replica's addresses. */
export function listenAddressOf(config: Config, advertised: string): string {
  const { host, port } = present(parseAddress(advertised), "a checked address");
  return formatAddress({ host: config.listenHost ?? host, port });
}

/** The TLS files with {id} filled in. */
export function tlsFilesOf({ tls }: Config, id: string): Config["tls"] {
  const fill = (path: string): string => path.replaceAll("{id}", () => id);
  return tls && { ...tls, ca: fill(tls.ca), cert: fill(tls.cert), key: fill(tls.key) };
}

type JsonSchema = z.core.JSONSchema.JSONSchema;

/** A setting that one environment variable can replace. */
interface Override {
  /** EROPSAR_TLS_CA for tls.ca. */
  readonly variable: string;
  readonly path: readonly string[];
  readonly schema: JsonSchema;
}

export function overridableSettings(schema = configJsonSchema(), path: readonly string[] = []): Override[] {
  if (schema.properties === undefined) {
    const words = path.join("_").replace(/(?<=[a-z\d])(?=[A-Z])/g, "_");
    return [{ variable: `EROPSAR_${words.toUpperCase()}`, path, schema }];
  }
  return Object.entries(schema.properties)
    .filter(([key]) => key !== "$schema")
    .flatMap(([key, child]) => overridableSettings(child as JsonSchema, [...path, key]));
}

/** A path is relative to the working directory, as the shell's own are. Lists, numbers and flags are YAML. */
function valueOfOverride({ schema }: Override, text: string): unknown {
  if (schema.type === "string") return schema.$comment === PATH_MARK ? resolve(text) : text;
  try {
    return parse(text, { logLevel: "error" });
  } catch {
    return text;
  }
}

/** What is wrong between settings that are each right alone. */
function* conflictsIn(config: Config): Generator<Problem> {
  const { queue, priority, starvationGuard, detector, identity } = config;
  yield* repeatedIds(config);
  yield* addressProblems(config);
  if (queue.perClient > queue.requests) {
    yield { path: ["queue", "perClient"], message: `use at most queue.requests, which is ${queue.requests}` };
  }
  if (priority.query !== undefined && priority.file !== undefined) {
    yield { path: ["priority", "file"], message: "priorities have one source; remove either query or file" };
  }
  const source = priority.query === undefined ? priority.file && "file" : "query";
  if (source !== undefined && priority.policies.every(({ kind }) => kind !== "clients")) {
    yield { path: ["priority", source], message: "no policy reads it; add { kind: clients } to priority.policies" };
  }
  const sqlClients = config.sql ? config.sql.readers.length + config.sql.writers.length : 0;
  if (sqlClients > 0 && identity.from === "metadata" && config.tls !== undefined && !config.insecure) {
    yield { path: ["sql"], message: "any caller could claim a listed client id; set identity.from to check ids" };
  }
  if (starvationGuard && Object.values(starvationGuard).every((limit) => limit === undefined)) {
    yield { path: ["starvationGuard"], message: "give afterMs, afterDisplacements or both, or remove the guard" };
  }
  if (detector.timeoutMs <= detector.heartbeatMs) {
    const message = `make timeoutMs (${detector.timeoutMs}) longer than heartbeatMs (${detector.heartbeatMs})`;
    yield { path: ["detector"], message };
  }
  if (identity.from === "certificate" && config.tls === undefined) {
    yield { path: ["identity", "from"], message: "certificates need TLS; add tls: { ca, cert, key }" };
  }
  if (identity.from === "token" && identity.tokensFile === undefined) {
    yield { path: ["identity", "from"], message: "tokens need a file; add identity.tokensFile" };
  }
  if (identity.from !== "token" && identity.tokensFile !== undefined) {
    const message = `tokens are not checked while identity.from is ${identity.from}; set it to token`;
    yield { path: ["identity", "tokensFile"], message };
  }
}

function* repeatedIds({ replicas }: Config): Generator<Problem> {
  // Ids name folders, and some file systems ignore case.
  const ids = replicas.map(({ id }) => id.toLowerCase());
  for (const [index, id] of ids.entries()) {
    const first = ids.indexOf(id);
    if (first === index) continue;
    yield { path: ["replicas", index, "id"], message: `replicas[${first}] has this id too; give each its own` };
  }
}

function* addressProblems(config: Config): Generator<Problem> {
  const owners = new Map<string, string>();
  const hosts: { path: KeyPath; host: string }[] = [];
  for (const [index, replica] of config.replicas.entries()) {
    for (const key of ["address", "peerAddress", "httpAddress"] as const) {
      const address = parseAddress(replica[key] ?? "");
      if (address === undefined) continue;
      const path = ["replicas", index, key];
      const socket = `${address.host.toLowerCase().replace(/^localhost$/, "127.0.0.1")} ${address.port}`;
      const owner = owners.get(socket);
      if (owner !== undefined) yield { path, message: `${replica[key]} is already ${owner}; use another port` };
      owners.set(socket, owner ?? `the ${key} of replica ${replica.id}`);
      hosts.push({ path, host: address.host });
    }
  }
  if (config.listenHost !== undefined) hosts.push({ path: ["listenHost"], host: config.listenHost });
  const exposed = hosts.find(({ host }) => !isLoopback(host));
  if (exposed === undefined || config.tls !== undefined || config.insecure) return;
  const fix = "add tls: { ca, cert, key }, or set insecure: true on a network that you trust";
  yield { path: exposed.path, message: `${exposed.host} is beyond loopback and there is no TLS; ${fix}` };
}
