import type Database from "better-sqlite3";
import type { Connection } from "../state/connections/connection.js";
import { WriteConnection } from "../state/connections/write-connection.js";
import { RefusedError, type Run } from "../state/run.js";
import type { SystemMethods } from "../state/system-methods.js";
import type { Factory, Handler, MethodDefinition, RawHandler } from "./handlers/invoke.js";
import type { ServiceModule } from "./module.js";
import type { KeyRule } from "./module-check.js";

/**
 * The half of a feature that runs beside the handlers, alike on every replica. Every replica has all of it, whatever
 * its configuration says, because it must run whatever another replica has admitted.
 */
export interface Extension {
  /** CREATE TABLE IF NOT EXISTS, with names that start with _eropsar_. */
  readonly tables?: string;
  readonly systemMethods?: SystemMethods;
  /** What it adds to `call.context`. */
  readonly contextMethods?: Readonly<Record<string, ContextMethod>>;
  /** The keys that it adds to the service module. */
  readonly moduleKeys?: Readonly<Record<string, KeyRule>>;
  /** A key of the module that gives handlers as `services` does. Its `handler` is asked how to run each. */
  readonly factory?: Factory;
  /** A method of its own that runs like one of the service's. */
  handler?(method: string, parts: HandlerParts): Handler | RawHandler | undefined;
  /** An effect that it recorded as its `owner` has ended. Unless `later`, it may run the service's code. */
  effectEnded?(owner: string, ending: EffectEnding, parts: HandlerParts): unknown;
}

export type EffectEnding = { readonly later?: boolean } & ({ readonly result: unknown } | { readonly error: string });

export interface HandlerParts {
  readonly loaded: CheckedAgainst & {
    readonly extensions: Extensions;
    readonly contextMethods: Readonly<Record<string, ContextMethod>>;
  };
  readonly connection: Connection;
  readonly db: Database.Database;
  /** Makes the service's handlers anew. Throws unless its code can start on the schema as it is now. */
  rebuild(): void;
  /** What the module gives for a gRPC path. */
  handlerOf(path: string): Handler | undefined;
}

/** In two steps, because a handler may run in another process than the writer. */
export interface ContextMethod<Checked = unknown> {
  /** Runs beside the handler. Its result must survive a structured clone. */
  check(service: CheckedAgainst, ...parameters: unknown[]): Checked;
  /** Writes as part of the handler's request. */
  apply(state: WriteConnection, run: Run, checked: Checked, parts: HandlerParts): unknown;
}

export interface CheckedAgainst {
  readonly module: ServiceModule;
  /** Those of the .proto files or the definitions, by gRPC path. */
  readonly declared: ReadonlyMap<string, MethodDefinition>;
}

export interface Extensions {
  /** A module whose exports are `all`, for the handler processes to import. */
  readonly path: string;
  readonly all: readonly Extension[];
}

export function merged<Part extends "systemMethods" | "contextMethods" | "moduleKeys">(
  { all }: Extensions,
  part: Part,
): NonNullable<Extension[Part]> {
  return Object.assign({}, ...all.map((extension) => extension[part]));
}

/** Runs a feature's SQL as part of the service's run, under the same guard as the service's. */
export function asPartOfRun<T>(connection: Connection, what: string, action: (state: WriteConnection) => T): T {
  if (!(connection instanceof WriteConnection)) {
    throw new RefusedError(`a method that is marked NO_SIDE_EFFECTS must not use ${what}`);
  }
  connection.enter();
  try {
    return action(connection.writable());
  } catch (error) {
    throw connection.failed(error);
  } finally {
    connection.leave();
  }
}
