import { resolve } from "node:path";
import { parse } from "yaml";
import type { z } from "zod";
import { configJsonSchema, PATH_MARK } from "./schema.js";

type JsonSchema = z.core.JSONSchema.JSONSchema;

/** A setting that one environment variable can replace. */
export interface Override {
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
export function valueOfOverride({ schema }: Override, text: string): unknown {
  if (schema.type === "string") return schema.$comment === PATH_MARK ? resolve(text) : text;
  try {
    return parse(text, { logLevel: "error" });
  } catch {
    return text;
  }
}
