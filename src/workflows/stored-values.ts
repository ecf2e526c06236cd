import { LIMITS } from "../base/limits.js";
import { RefusedError } from "../state/run.js";

// JSON, with { "$": [kind, value] } for what JSON lacks. The text is in the state, so it can never change.

const MAX_DEPTH = 64;
const STORABLE = "plain objects, arrays, text, numbers, bigints, booleans, null, bytes and dates";

const tagged = (kind: string, value: unknown): object => ({ $: [kind, value] });

function pack(value: unknown, what: string, depth: number): unknown {
  const refuse = (found: string): never => {
    throw new RefusedError(`${what} cannot be stored, because it holds ${found}; use ${STORABLE}`);
  };
  if (value === null || typeof value === "string" || typeof value === "boolean") return value;
  if (value === undefined) return tagged("undefined", 0);
  if (typeof value === "bigint") return tagged("bigint", String(value));
  if (typeof value === "number") return Number.isFinite(value) ? value : tagged("number", String(value));
  if (typeof value !== "object") return refuse(`a ${typeof value}`);
  if (depth > MAX_DEPTH) return refuse(`itself, or over ${MAX_DEPTH} levels`);
  if (value instanceof Uint8Array) return tagged("bytes", Buffer.from(value).toString("base64"));
  if (value instanceof Date) return tagged("date", String(value.getTime()));
  if (Array.isArray(value)) return Array.from(value, (item) => pack(item, what, depth + 1));
  const prototype = Object.getPrototypeOf(value);
  if (prototype !== null && prototype !== Object.prototype)
    return refuse(`a ${prototype.constructor?.name || "class"}`);
  const entries = Object.entries(value).map(([key, item]) => [key, pack(item, what, depth + 1)]);
  return "$" in value ? tagged("entries", entries) : Object.fromEntries(entries);
}

/** `what` names the value in the error. */
export function store(value: unknown, what: string): string {
  const text = JSON.stringify(pack(value, what, 0));
  if (Buffer.byteLength(text) <= LIMITS.stepBytes) return text;
  throw new RefusedError(`${what} cannot be stored, because it is over ${LIMITS.stepBytes} bytes; keep it in a table`);
}

const UNPACK: Readonly<Record<string, (value: never) => unknown>> = {
  undefined: () => undefined,
  bigint: BigInt,
  number: Number,
  bytes: (base64: string) => Buffer.from(base64, "base64"),
  date: (ms: string) => new Date(Number(ms)),
  entries: (entries: unknown) => Object.fromEntries(unpack(entries) as [string, unknown][]),
};

function unpack(value: unknown): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (Array.isArray(value)) return value.map(unpack);
  if (!("$" in value)) return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, unpack(item)]));
  const [kind, inner] = value.$ as [string, never];
  return UNPACK[kind]?.(inner);
}

export const restore = (text: string): unknown => unpack(JSON.parse(text));

/** An error keeps its name, its message and its own plain fields, such as `code`. It loses its class. */
export function storeError(thrown: unknown): string {
  const source = (typeof thrown === "object" && thrown !== null ? thrown : { message: String(thrown) }) as Error;
  const isPlain = (value: unknown): boolean => ["string", "number", "boolean"].includes(typeof value);
  const keys = new Set(["name", "message", "code", "details", ...Object.keys(source).slice(0, 16)]);
  keys.delete("stack");
  const fields = [...keys].map((key) => [key, Reflect.get(source, key)]).filter(([, value]) => isPlain(value));
  return JSON.stringify(fields.map(([key, value]) => [key, typeof value === "string" ? value.slice(0, 2000) : value]));
}

export function restoreError(text: string): Error {
  return Object.assign(new Error(), Object.fromEntries(JSON.parse(text)));
}
