import { randomBytes } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type Database from "better-sqlite3";
import { UserError } from "../base/errors.js";
import type { Connection } from "../state/connections/connection.js";
import { LocalConnection } from "../state/connections/read-connection.js";
import { WriteConnection } from "../state/connections/write-connection.js";
import { isLocalFault } from "../state/faults.js";
import { clockReaders } from "../state/guards/stored-dates.js";
import { importState } from "../state/initial-state.js";
import { leavingNoScope, Run } from "../state/run.js";
import { openForReading, openForWriting } from "../state/state-file.js";
import { migrate, migrateCall } from "../state/system-methods.js";
import { type Call, Code } from "../wire/call.js";
import { buildHandlers, defineFunctions } from "./build-handlers.js";
import type { MethodDefinition } from "./handlers/invoke.js";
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
    await importState(initialState, join(folder, "state.db"), loaded);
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
  return [...buildHandlers(loaded, connection).values()].map(({ definition, namesNetwork }) => ({
    ...definition,
    namesNetwork,
  }));
}

function warn(message: string): void {
  process.emitWarning(message, "SchemaWarning");
}

function dryRunOn(loaded: LoadedModule, file: string, inspect?: Inspect): MethodDefinition[] {
  const connection = new WriteConnection(openForWriting(file, loaded));
  try {
    connection.defineFunctions = () => defineFunctions(loaded, connection);
    const circumstances = { clientId: "", priority: 1, time: Date.now(), seed: randomBytes(16) };
    const failureOf = (call: Call, serial: number): string | undefined => {
      const run = new Run(call.method, { ...circumstances, serial }, () => {});
      connection.startRun(run);
      const { code, details } = leavingNoScope(() =>
        run.execute(() => migrate(call.messages[0] as Buffer, connection, run.circumstances, call)),
      );
      run.abort();
      connection.endRun(code === Code.ok);
      connection.commit(() => {});
      return code === Code.ok ? undefined : details;
    };
    for (const [index, sql] of loaded.migrations.entries()) {
      const problem = failureOf(migrateCall({ index, sql }), index)?.replace(/^migrations\[\d+]/, (place) =>
        loaded.migrationNames ? `the migration ${loaded.migrationNames[index]}` : place,
      );
      if (problem === undefined) continue;
      // The group may have applied it before this refusal existed, which a replica with no state cannot know.
      if (failureOf(migrateCall({ index, sql }, "released"), index) !== undefined) throw new UserError(problem);
      warn(`unless the group has applied it already, it will refuse a migration: ${problem}`);
    }
    for (const name of clockReaders(connection.native)) {
      warn(`${name} reads the clock in an index or a generated column, which SQLite does not allow`);
    }
    inspect?.(connection.native);
    return methodsOf(loaded, connection);
  } finally {
    connection.close();
  }
}
