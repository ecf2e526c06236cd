import { dirname, resolve } from "node:path";
import { status } from "@grpc/grpc-js";
import { z } from "zod";
import { UserError } from "../base/errors.js";
import { SettingsFile } from "../config/document.js";
import { check, type KeyPath, type Problem } from "../config/problems.js";
import { DURATION_FIX, parseDuration } from "./duration.js";
import { FAULT_FIX, parseFault } from "./faults.js";
import { parseThreshold, THRESHOLD_FIX } from "./thresholds.js";

/** The client that sends no id, and so is whoever its credentials say. */
export const ANONYMOUS = "(anonymous)";
export const MAX_IN_FLIGHT = 10_000;
const MAX_RATE = 1_000_000;

function parsedBy<T>(parse: (text: string) => T | undefined, fix: string) {
  return z.string().transform((text, context) => {
    const value = parse(text);
    if (value === undefined) context.addIssue({ code: "custom", message: fix });
    return value as T;
  });
}

export const duration = parsedBy(parseDuration, DURATION_FIX);
const positiveDuration = duration.refine((milliseconds) => milliseconds !== 0, "use more than 0");
export const clientId = z.string().regex(/^[!-~]([ -~]{0,254}[!-~])?$/, "use 1 to 256 printable ASCII characters");
export const metadata = z.record(z.string().regex(/^[\w.-]+$/, "use letters, digits, . _ and - in a key"), z.string());
const statusName = z.enum(Object.keys(status).filter((name) => Number.isNaN(Number(name))));

export const callSchema = z.strictObject({
  method: z.string().min(1),
  data: z.unknown().optional(),
  metadata: metadata.default({}),
  expect: z.array(statusName).min(1).default(["OK"]),
});

function scenarioSchema(baseDir: string) {
  const path = z
    .string()
    .min(1)
    .transform((relative) => resolve(baseDir, relative));
  const paths = z.preprocess((value) => (typeof value === "string" ? [value] : value), z.array(path)).default([]);
  const client = z.strictObject({
    id: clientId.default(ANONYMOUS),
    priority: z.int().min(1).max(9).optional(),
    rate: z.number().min(0).max(MAX_RATE).optional(),
    concurrency: z.int().min(0).max(MAX_IN_FLIGHT).optional(),
    ramp: z.array(z.strictObject({ to: z.number().min(0).max(MAX_RATE), over: duration })).default([]),
    arrivals: z.enum(["even", "poisson"]).default("even"),
    think: duration.default(0),
    total: z.int().min(1).optional(),
    order: z.enum(["random", "listed"]).default("random"),
    metadata: metadata.default({}),
    calls: z
      .array(callSchema.extend({ weight: z.number().positive().default(1) }))
      .min(1)
      .optional(),
    requests: path.optional(),
  });
  return z.strictObject({
    version: z.literal(1).optional(),
    proto: paths,
    importPaths: paths,
    duration: positiveDuration.optional(),
    warmup: duration.default(0),
    timeout: positiveDuration.default(10_000),
    seed: z.int().optional(),
    metadata: metadata.default({}),
    clients: z.array(client).min(1),
    faults: z.array(parsedBy(parseFault, FAULT_FIX)).default([]),
    thresholds: z.array(parsedBy(parseThreshold, THRESHOLD_FIX)).default([]),
  });
}

/** Times are in milliseconds and paths absolute. */
type ScenarioSettings = z.output<ReturnType<typeof scenarioSchema>>;
export type ClientSettings = ScenarioSettings["clients"][number];

export interface Scenario extends ScenarioSettings {
  /** An error that points at where the user wrote this part. */
  blame(problem: Problem): UserError;
}

export function loadScenario(file: string): Scenario {
  const source = new SettingsFile(file);
  const settings = source.check(scenarioSchema(dirname(resolve(file))));
  for (const [at, client] of settings.clients.entries()) {
    for (const [index, call] of (client.calls ?? []).entries()) {
      call.data = asTyped(call.data, ["clients", at, "calls", index, "data"], source);
    }
  }
  return { ...settings, blame: (problem) => source.error(problem) };
}

/** A scenario made of command-line options. Its problems name a key without the lists around it. */
export function parseScenario(object: unknown): Scenario {
  const blame = ({ path, message }: Problem): UserError => {
    const own = path.slice(path[2] === "calls" ? 4 : path[0] === "clients" ? 2 : 0);
    return new UserError(own.length > 0 ? `${z.core.toDotPath(own)}: ${message}` : message);
  };
  const result = check(scenarioSchema(process.cwd()), object);
  if ("problems" in result) throw blame(result.problems[0] as Problem);
  return { ...result.value, blame };
}

/** YAML has made 7 of 007 and rounded 64-bit numbers. Only the message's field knows what was meant. */
function asTyped(value: unknown, path: KeyPath, source: SettingsFile): unknown {
  if (typeof value === "number") return source.sourceOf(path) ?? value;
  if (Array.isArray(value)) return value.map((item, index) => asTyped(item, [...path, index], source));
  if (typeof value !== "object" || value === null) return value;
  return Object.fromEntries(
    Object.entries(value).map(([key, item]) => [
      source.keyOf([...path, key]) ?? key,
      asTyped(item, [...path, key], source),
    ]),
  );
}
