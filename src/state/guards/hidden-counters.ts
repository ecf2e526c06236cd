import type Database from "better-sqlite3";

/** Reaches the counters that SQLite keeps for a connection, for which better-sqlite3 has no interface. */
export class HiddenCounters {
  readonly #insertRowZero: Database.Statement;
  readonly #changeNothing: Database.Statement;
  readonly #moveParent: Database.Statement;
  #childScans = 0;

  constructor(native: Database.Database) {
    native.function("_eropsar_scanned", { deterministic: true }, (_row: unknown) => {
      this.#childScans++;
      return null;
    });
    native.exec(`
      CREATE TEMP TABLE _eropsar_rowid (id INTEGER PRIMARY KEY);
      CREATE TEMP TABLE _eropsar_parent (id INTEGER PRIMARY KEY);
      CREATE TEMP TABLE _eropsar_child (
        id INTEGER PRIMARY KEY,
        parent AS (_eropsar_scanned(id)) REFERENCES _eropsar_parent DEFERRABLE INITIALLY DEFERRED
      );
      INSERT INTO _eropsar_parent VALUES (1);
      INSERT INTO _eropsar_child VALUES (1);
    `);
    this.#insertRowZero = native.prepare("REPLACE INTO _eropsar_rowid VALUES (0)");
    this.#changeNothing = native.prepare("DELETE FROM _eropsar_rowid WHERE 0");
    this.#moveParent = native.prepare("UPDATE _eropsar_parent SET id = -id");
  }

  resetLastInsertRowid(): void {
    this.#insertRowZero.run();
  }

  resetChanges(): void {
    this.#changeNothing.run();
  }

  /**
   * Whether a COMMIT would fail for a deferred foreign key, at a cost that does not grow with the tables.
   * When a parent key changes, SQLite scans the children for the old key, and scans them again for the new key
   * only if the transaction has violations that the new key might mend.
   */
  hasDeferredViolations(): boolean {
    this.#childScans = 0;
    this.#moveParent.run();
    return this.#childScans > 1;
  }
}
