import { loadSync } from "@grpc/proto-loader";
import { packagePath } from "../base/package-path.js";
import type { MethodDefinition } from "../service/handlers/invoke.js";

export const SQL_QUERY = "/eropsar.v1.Sql/Query";
export const SQL_EXECUTE = "/eropsar.v1.Sql/Execute";

/** At most one field is set; with none it is NULL. */
export interface SqlValue {
  readonly integer?: string;
  readonly real?: number;
  readonly text?: string;
  readonly blob?: Buffer;
}

export interface SqlStatement {
  readonly sql: string;
  readonly parameters: readonly SqlValue[];
  readonly named: Readonly<Record<string, SqlValue | null>>;
}

export interface SqlResult {
  readonly columns: readonly string[];
  readonly rows: readonly { readonly values: readonly SqlValue[] }[];
  readonly changes: number | string;
}

type SqlMethods = Readonly<Record<"Query" | "Execute", MethodDefinition>>;
let methods: SqlMethods | undefined;

/** The methods of proto/sql.proto. */
export function sqlMethods(): SqlMethods {
  methods ??= loadSync(packagePath("proto/sql.proto"), { longs: String, defaults: true })[
    "eropsar.v1.Sql"
  ] as unknown as SqlMethods;
  return methods;
}

export function fromSqlValue(value: SqlValue | null): bigint | number | string | Buffer | null {
  return value?.integer === undefined ? (value?.real ?? value?.text ?? value?.blob ?? null) : BigInt(value.integer);
}

export function toSqlValue(value: unknown): SqlValue {
  if (typeof value === "bigint") return { integer: String(value) };
  if (typeof value === "number") return { real: value };
  if (typeof value === "string") return { text: value };
  return Buffer.isBuffer(value) ? { blob: value } : {};
}
