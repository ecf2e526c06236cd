import { statSync } from "node:fs";
import Database from "better-sqlite3";
import type { Logger } from "pino";
import { messageOf, UserError } from "../base/errors.js";
import type { LocalReplica } from "../driver/local-replica.js";
import { asPriority } from "./policies/transform.js";

type Lookup = Database.Statement<[string], unknown>;

const CACHED_CLIENTS = 10_000;

/** A client's priority: from the replicated table, else from the user's query or file, else the default. */
export class ClientPriorities {
  readonly #file: PriorityFile | undefined;
  /** Answers from the last commit. */
  readonly #cache = new Map<string, number | undefined>();
  #table: Lookup | undefined;
  #query: Lookup | undefined;
  #lastWarning = "";

  constructor(private readonly replica: LocalReplica) {
    const { config, logger } = replica;
    this.#file = config.priority.file === undefined ? undefined : new PriorityFile(config.priority.file, logger);
    replica.onClose(() => this.#file?.close());
    replica.on("committed", () => this.#cache.clear());
    replica.on("incarnation", () => {
      this.#cache.clear();
      this.#query = undefined;
      this.#table = replica.state?.db
        .prepare<[string]>("SELECT priority FROM _eropsar_priorities WHERE client = ?")
        .pluck();
    });
  }

  of(clientId: string): number {
    return this.listed(clientId) ?? this.replica.config.priority.default;
  }

  listed(clientId: string): number | undefined {
    if (!this.#cache.has(clientId)) {
      if (this.#cache.size >= CACHED_CLIENTS) this.#cache.clear();
      this.#cache.set(clientId, this.#fromState(clientId));
    }
    return this.#cache.get(clientId) ?? this.#file?.get(clientId);
  }

  #fromState(clientId: string): number | undefined {
    const { state, config, logger } = this.replica;
    const listed = asPriority(this.replica.guard(() => this.#table?.get(clientId)));
    const { query } = config.priority;
    if (listed !== undefined || query === undefined || state === undefined) return listed;
    try {
      // Prepared late, because its tables come with the migrations.
      this.#query ??= state.db.prepare<[string]>(query).pluck();
      const found = this.#query.get(clientId) ?? undefined;
      if (found === undefined || asPriority(found) !== undefined) return asPriority(found);
      throw new Error("it must return a whole number from 1 to 9, or no row");
    } catch (error) {
      const warning = `priority.query failed, so the default applies: ${messageOf(error)}`;
      if (warning !== this.#lastWarning) logger.error(warning);
      this.#lastWarning = warning;
      return undefined;
    }
  }
}

const POLL_MS = 200;

/** A SQLite file of the user's, with a table priorities(client, priority). It is read again whenever it changes. */
class PriorityFile {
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
