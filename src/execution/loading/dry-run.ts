import { randomBytes } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type Database from "better-sqlite3";
import { UserError } from "../../base/errors.js";
import { Code } from "../call.js";
import { importState } from "../import-state.js";
import type { Connection } from "../sqlite/connection.js";
import { isLocalFault } from "../sqlite/faults.js";
import { LocalConnection } from "../sqlite/read-connection.js";
import { openForReading, openForWriting } from "../sqlite/state-file.js";
import { WriteConnection } from "../sqlite/write-connection.js";
import { StateMachine } from "../state-machine.js";
import { migrateCall } from "../system-methods.js";
import { buildHandlers, defineFunctions } from "./build-handlers.js";
import type { MethodDefinition } from "./protos.js";
import type { LoadedModule } from "./read-module.js";

/** Looks at the scratch database, once it has the service's tables. */
export type Inspect = (db: Database.Database) => void;

export interface DryRunOptions {
  readonly initialState?: string;
  /** Once the replica has this, `initialState` is not copied again, and may be gone. */
  readonly stateFile?: string;
  readonly inspect?: Inspect;
}

/** Applies the migrations and calls the factory on a scratch database. Returns the methods that have handlers. */
export async function dryRun(loaded: LoadedModule, options: DryRunOptions): Promise<MethodDefinition[]> {
  const { initialState, stateFile, inspect } = options;
  if (initialState === undefined) return dryRunOn(loaded, ":memory:", inspect);
  const known = stateFile === undefined ? undefined : methodsOn(loaded, stateFile);
  if (known !== undefined) return known;
  const folder = mkdtempSync(join(tmpdir(), "eropsar-"));
  try {
    await importState(initialState, join(folder, "state.db"));
    return dryRunOn(loaded, join(folder, "state.db"), inspect);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

/** Undefined when the state is missing or damaged. */
function methodsOn(loaded: LoadedModule, stateFile: string): MethodDefinition[] | undefined {
  let connection: LocalConnection | undefined;
  try {
    connection = new LocalConnection(openForReading(stateFile));
    return methodsOf(loaded, connection);
  } catch (error) {
    if (connection === undefined || isLocalFault(error)) return undefined;
    throw error;
  } finally {
    connection?.close();
  }
}

function methodsOf(loaded: LoadedModule, connection: Connection): MethodDefinition[] {
  return [...buildHandlers(loaded, connection).values()].map(({ definition }) => definition);
}

function dryRunOn(loaded: LoadedModule, file: string, inspect?: Inspect): MethodDefinition[] {
  const connection = new WriteConnection(openForWriting(file, []));
  try {
    connection.defineFunctions = () => defineFunctions(loaded, connection);
    const machine = new StateMachine(connection, { start() {}, rolledBack() {}, reset() {}, close() {} });
    const circumstances = { clientId: "", priority: 1, time: Date.now(), seed: randomBytes(16) };
    for (const [index, sql] of loaded.migrations.entries()) {
      let problem: Error | undefined;
      machine.run(migrateCall({ index, sql }), { ...circumstances, serial: index }, (result) => {
        if (result instanceof Error) problem = result;
        else if (result.code !== Code.ok) problem = new UserError(result.details);
      });
      if (problem !== undefined) throw problem;
    }
    inspect?.(connection.native);
    return methodsOf(loaded, connection);
  } finally {
    connection.close();
  }
}
