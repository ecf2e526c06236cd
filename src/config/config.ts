import { dirname, resolve } from "node:path";
import { present, UserError } from "../base/errors.js";
import { formatAddress, parseAddress } from "./address.js";
import { SettingsFile, setAt } from "./document.js";
import { overridableSettings, valueOfOverride } from "./environment.js";
import { check, type KeyPath, problemsError } from "./problems.js";
import { conflictsIn } from "./rules.js";
import { type Config, type ReplicaConfig, settingsSchema } from "./schema.js";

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
