import Database from "better-sqlite3";
import { RefusedError } from "../run.js";
import type { HiddenCounters } from "./hidden-counters.js";
import { pragmaRows } from "./pragma.js";
import { tableNames } from "./schema.js";
import { quoted } from "./sql-tokens.js";

const REBUILD_FIX = "to rebuild a table, start the migration with PRAGMA foreign_keys = OFF";

/** A run's foreign keys: deferred, switched off for a migration, or acting on a table that is dropped. */
export class ForeignKeys {
  enforced = true;
  // This only ever turns on. It adds work that no request can observe, so it need not follow rollbacks.
  #mayBeDeferred = false;
  #deferring = false;
  #runHasDeferred = false;
  #scans = false;
  /** The tables whose rows a DROP TABLE of this run has changed, each with the table that was dropped. */
  readonly #changed = new Map<string, { readonly parent: string; readonly wasDropped: boolean }>();

  constructor(
    private readonly native: Database.Database,
    private readonly counters: HiddenCounters,
  ) {}

  sawDefinition(sql: string): void {
    this.#mayBeDeferred ||= /deferred/i.test(sql);
  }

  /** Only between transactions. */
  enforce(on: boolean): void {
    this.native.pragma(`foreign_keys = ${on}`);
    this.enforced = on;
  }

  defer(on: boolean): void {
    if (on === this.#deferring) return;
    // Switching it off makes SQLite forget the violations that it has counted.
    if (!on && this.counters.hasDeferredViolations()) return;
    this.#runHasDeferred = true;
    this.#setDeferring(on);
  }

  /** Throws SQLite's constraint error if a COMMIT would. */
  checkDeferred(): void {
    if (this.#scans || !(this.#mayBeDeferred || this.#runHasDeferred)) return;
    if (this.counters.hasDeferredViolations()) throw violation("");
  }

  /** Leaves this run's verdict to `scan`. SQLite's count misses that a renamed table mends what a DROP TABLE broke. */
  checkByScan(): void {
    this.#scans = true;
  }

  scan(): void {
    if (!this.#scans) return;
    const broken = this.native.prepare<[], { table: string; parent: string }>("PRAGMA main.foreign_key_check").get();
    if (broken !== undefined) {
      const cause = this.enforced ? "" : "; foreign keys are off for the whole migration, so no ON DELETE action ran";
      throw violation(`: a row of ${broken.table} refers to a missing row of ${broken.parent}${cause}`);
    }
    this.#setDeferring(false);
  }

  /** The tables that would lose or change rows by their ON DELETE actions if `parent` were dropped. */
  changedByDrop(parent: string): string[] {
    if (!this.enforced) return [];
    const actions = deleteActions(this.native);
    const changed = new Set<string>();
    const emptied = new Set([parent]);
    for (const table of emptied) {
      for (const { child, action, columns } of actions.filter((key) => key.parent === table.toLowerCase())) {
        const refers = columns.map((column) => `${quoted(column)} NOT NULL`).join(" AND ");
        if (this.native.prepare(`SELECT 1 FROM main.${quoted(child)} WHERE ${refers}`).get() === undefined) continue;
        if (child.toLowerCase() !== parent) changed.add(child.toLowerCase());
        if (action === "CASCADE") emptied.add(child);
      }
    }
    return [...changed];
  }

  dropped(table: string, changed: readonly string[]): void {
    const earlier = this.#changed.get(table);
    if (earlier !== undefined) this.#changed.set(table, { ...earlier, wasDropped: true });
    for (const child of changed) this.#changed.set(child, { parent: table, wasDropped: false });
  }

  /** Throws if a DROP TABLE has changed the rows of a table that is meant to stay. */
  checkDrops(): void {
    if (this.#changed.size === 0) return;
    const exists = this.native.prepare("SELECT 1 FROM sqlite_schema WHERE name = ? COLLATE NOCASE");
    for (const [child, { parent, wasDropped }] of this.#changed) {
      if (wasDropped && exists.get(child) === undefined) continue;
      throw new RefusedError(
        `DROP TABLE ${parent} would delete or change rows of ${child} through a foreign key; ${REBUILD_FIX}. To lose those rows, delete them first`,
      );
    }
  }

  /** For the failure of a migration that drops a table. */
  withRebuildHint(error: unknown): unknown {
    const violates = error instanceof Database.SqliteError && error.message === violation("").message;
    return violates && this.enforced ? violation(`; ${REBUILD_FIX}`) : error;
  }

  /** Call once the run's writes are kept or undone. */
  endRun(): void {
    if (this.#deferring) this.#setDeferring(false);
    if (this.#changed.size > 0) this.#changed.clear();
    this.#runHasDeferred = false;
    this.#scans = false;
  }

  #setDeferring(on: boolean): void {
    this.native.pragma(`defer_foreign_keys = ${on}`);
    this.#deferring = on;
  }
}

function violation(detail: string): Error {
  return new Database.SqliteError(`FOREIGN KEY constraint failed${detail}`, "SQLITE_CONSTRAINT_FOREIGNKEY");
}

interface DeleteAction {
  readonly child: string;
  /** In lower case. */
  readonly parent: string;
  readonly action: string;
  readonly columns: readonly string[];
}

interface KeyColumn {
  readonly id: number;
  readonly table: string;
  readonly from: string;
  readonly on_delete: string;
}

/** The foreign keys that change their rows when the parent's go. */
function deleteActions(native: Database.Database): DeleteAction[] {
  return tableNames(native).flatMap((child) => {
    const keys = new Map<number, DeleteAction>();
    for (const { id, table, from, on_delete: action } of pragmaRows<KeyColumn>(native, "foreign_key_list", child)) {
      if (action === "NO ACTION" || action === "RESTRICT") continue;
      keys.set(id, { child, parent: table.toLowerCase(), action, columns: [...(keys.get(id)?.columns ?? []), from] });
    }
    return [...keys.values()];
  });
}
