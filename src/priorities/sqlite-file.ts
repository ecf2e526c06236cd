import { statSync } from "node:fs";
import Database from "better-sqlite3";
import type { Logger } from "pino";
import { messageOf, UserError } from "../base/errors.js";
import { asPriority } from "./policies/transform.js";

const POLL_MS = 200;

/** A SQLite file of the user's, with a table priorities(client, priority). It is read again whenever it changes. */
export class PriorityFile {
  readonly #timer: NodeJS.Timeout;
  #priorities: Map<string, number>;
  #version: string;
  #complainedOf = "";

  constructor(
    private readonly file: string,
    private readonly logger: Logger,
  ) {
    try {
      this.#priorities = this.#read(5000);
      this.#version = "";
    } catch (error) {
      throw new UserError(this.#problem(error));
    }
    this.#timer = setInterval(() => this.#refresh(), POLL_MS).unref();
  }

  get(clientId: string): number | undefined {
    return this.#priorities.get(clientId);
  }

  close(): void {
    clearInterval(this.#timer);
  }

  #refresh(): void {
    try {
      // Editors replace the file as often as they write to it, so it is looked at by name and never held open.
      const stats = [this.file, `${this.file}-wal`].map((name) => statSync(name, { throwIfNoEntry: false }));
      const version = JSON.stringify(stats.map((s) => (s?.size ? [s.ino, s.size, s.mtimeMs] : null)));
      if (version === this.#version) return;
      this.#priorities = this.#read(0);
      // A file's time is coarse: a second write just after this look might leave it the same.
      const justWritten = stats.some((s) => s?.size && Math.abs(Date.now() - s.mtimeMs) < POLL_MS);
      this.#version = justWritten ? "" : version;
      this.#complainedOf = "";
    } catch (error) {
      const problem = this.#problem(error);
      if (problem !== this.#complainedOf) this.logger.warn(`${problem}; the last good priorities stay in force`);
      this.#complainedOf = problem;
    }
  }

  #read(lockWaitMs: number): Map<string, number> {
    const db = new Database(this.file, { readonly: true, fileMustExist: true, timeout: lockWaitMs });
    try {
      const rows = db.prepare<[], [string, unknown]>("SELECT CAST(client AS TEXT), priority FROM priorities").raw();
      const priorities = new Map<string, number>();
      for (const [client, value] of rows.all()) {
        const priority = asPriority(value);
        if (priority === undefined)
          throw new Error(`client ${JSON.stringify(client)} has priority ${value}, not 1 to 9`);
        priorities.set(client, priority);
      }
      return priorities;
    } finally {
      db.close();
    }
  }

  #problem(error: unknown): string {
    return `priority.file ${this.file} needs a table priorities(client TEXT, priority INTEGER): ${messageOf(error)}`;
  }
}
