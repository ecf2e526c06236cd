import Database from "better-sqlite3";
import { bytes, list, struct, text, uint, union } from "../../base/codec.js";
import type { RandomPosition } from "../../base/random-stream.js";
import { type Circumstances, RefusedError } from "../../state/run.js";
import { type Call, callCodec, loggedOutcomeCodec, type Outcome } from "../../wire/call.js";
import { circumstanceFields, float, type Protocol } from "../processes/roles.js";

// What a run that is aside asks of the database, and what it is told. Both travel in V8's own serialization.

export type Setting = readonly ["bind" | "pluck" | "expand" | "raw" | "safeIntegers", ...unknown[]];

/** All that the writer needs to make a statement anew, as it must after each interruption. */
export interface StatementState {
  readonly id: number;
  readonly source: string;
  readonly settings: readonly Setting[];
}

export type Request =
  | { readonly type: "prepare"; readonly statement: StatementState }
  | { readonly type: "set"; readonly statement: StatementState; readonly setting: Setting }
  | { readonly type: "reader" | "readonly" | "busy" | "columns"; readonly statement: StatementState }
  | { readonly type: "run" | "get" | "all" | "iterate"; readonly statement: StatementState; readonly values: unknown[] }
  /** `of` is the number of an earlier question of the same run: an "iterate", or for the rowid a "run". */
  | { readonly type: "next" | "return" | "rowid"; readonly of: number }
  | { readonly type: "extension"; readonly name: string; readonly checked: unknown }
  | { readonly type: "inTransaction" | "built" };

export interface Question {
  readonly number: number;
  readonly request: Request;
  /** `services` asks, and not the handler. */
  readonly building: boolean;
  /** SQL draws from the same random stream as the handler. */
  readonly random: RandomPosition;
}

export interface Answer {
  readonly value?: unknown;
  readonly error?: TravellingError;
  readonly random: RandomPosition;
}

interface TravellingError {
  readonly kind: number;
  readonly message: string;
  readonly code: unknown;
}

export type AsideCommand =
  /** `build` changes when `services` must be called anew. */
  | { readonly type: "run"; readonly call: Call; readonly circumstances: Circumstances; readonly build: number }
  | { readonly type: "giveUp" };

export type AsideReport =
  /** The thread waits for the answer. */
  | { readonly type: "ask"; readonly question: Buffer }
  | { readonly type: "finished"; readonly outcome: Outcome; readonly keepableMs: number }
  | { readonly type: "usedNetwork"; readonly method: string }
  /** The run must be left to the writer. */
  | { readonly type: "unfit" }
  /** It has given up its run. */
  | { readonly type: "free" };

/** What a run that is aside has to say to its own stand-in. */
export type RunReport = Exclude<AsideReport, { type: "free" | "usedNetwork" }>;

export const ASIDE: Protocol<AsideCommand, AsideReport> = {
  name: "aside",
  commands: list(
    union<AsideCommand>({
      run: { call: callCodec, circumstances: struct<Circumstances>(circumstanceFields), build: uint },
      giveUp: {},
    }),
  ),
  output: union<AsideReport>({
    ask: { question: bytes },
    finished: { outcome: loggedOutcomeCodec, keepableMs: float },
    usedNetwork: { method: text },
    unfit: {},
    free: {},
  }),
};

const ERROR_CLASSES = [Error, TypeError, RangeError, RefusedError, Database.SqliteError] as const;

/** Undefined for what would not arrive as it left, such as an error class of the service's own. */
export function packThrown(thrown: unknown): TravellingError | undefined {
  if (!(thrown instanceof Error)) return undefined;
  const kind = (ERROR_CLASSES as readonly unknown[]).indexOf(thrown.constructor);
  const { code } = thrown as { code?: unknown };
  const isPlain = Object.keys(thrown).every((key) => key === "code" || key === "name") && typeof code !== "object";
  return kind >= 0 && isPlain ? { kind, message: thrown.message, code } : undefined;
}

export function unpackThrown({ kind, message, code }: TravellingError): Error {
  const errorClass = ERROR_CLASSES[kind] ?? Error;
  if (errorClass === Database.SqliteError) return new Database.SqliteError(message, String(code));
  const error = new (errorClass as ErrorConstructor)(message);
  return code === undefined ? error : Object.assign(error, { code });
}

/** A statement's parameters as better-sqlite3 would read them. What it would refuse becomes `true`, which it refuses alike. */
export function travellingValues(parameters: readonly unknown[]): unknown[] {
  return parameters.map((parameter) => {
    if (Array.isArray(parameter)) return Array.from(parameter, bindable);
    if (!isPlainObject(parameter)) return bindable(parameter);
    const names = Object.getOwnPropertyNames(parameter);
    return Object.fromEntries(names.map((name) => [name, bindable(parameter[name])]));
  });
}

function bindable(value: unknown): unknown {
  if (ArrayBuffer.isView(value)) return Buffer.from(value.buffer, value.byteOffset, value.byteLength);
  return value === null || ["number", "string", "bigint", "undefined"].includes(typeof value) ? value : true;
}

function isPlainObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && [null, Object.prototype].includes(Object.getPrototypeOf(value));
}
