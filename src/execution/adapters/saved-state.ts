import type { WriteConnection } from "../../state/connections/write-connection.js";

/** A processor's state as one value in the state file. */
export class SavedState {
  #last: Buffer | undefined;

  constructor(private readonly connection: WriteConnection) {}

  /** Undefined until a request has succeeded. */
  load(): Buffer | undefined {
    const state = this.connection.statement("SELECT state FROM _eropsar_processor").pluck().get() as Buffer | undefined;
    this.#last = state && Buffer.from(state);
    return state;
  }

  /** As part of the running request. */
  save(state: Buffer): void {
    if (this.#last?.equals(state)) return;
    this.connection.writable().statement("REPLACE INTO _eropsar_processor VALUES (1, ?)").run(state);
    this.connection.wrote("state", [state]);
    this.#last = state;
  }
}
