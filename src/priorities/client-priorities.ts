import type Database from "better-sqlite3";
import { messageOf } from "../base/errors.js";
import type { Core } from "../replica/supervisor.js";
import { asPriority, PriorityFile } from "./sqlite-file.js";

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

  constructor(private readonly core: Core) {
    const { config, logger } = core.options;
    this.#file = config.priority.file === undefined ? undefined : new PriorityFile(config.priority.file, logger);
    core.on("committed", () => this.#cache.clear());
    core.on("run", (run) => {
      this.#cache.clear();
      this.#query = undefined;
      this.#table = run?.state.db
        .prepare<[string]>("SELECT priority FROM _eropsar_priorities WHERE client = ?")
        .pluck();
    });
  }

  of(clientId: string): number {
    return this.listed(clientId) ?? this.core.options.config.priority.default;
  }

  listed(clientId: string): number | undefined {
    if (!this.#cache.has(clientId)) {
      if (this.#cache.size >= CACHED_CLIENTS) this.#cache.clear();
      this.#cache.set(clientId, this.#fromState(clientId));
    }
    return this.#cache.get(clientId) ?? this.#file?.get(clientId);
  }

  close(): void {
    this.#file?.close();
  }

  #fromState(clientId: string): number | undefined {
    const { run, options } = this.core;
    const listed = asPriority(run?.guard(() => this.#table?.get(clientId)));
    const { query } = options.config.priority;
    if (listed !== undefined || query === undefined || run === undefined) return listed;
    try {
      // Prepared late, because its tables come with the migrations.
      this.#query ??= run.state.db.prepare<[string]>(query).pluck();
      const found = this.#query.get(clientId) ?? undefined;
      if (found === undefined || asPriority(found) !== undefined) return asPriority(found);
      throw new Error("it must return a whole number from 1 to 9, or no row");
    } catch (error) {
      const warning = `priority.query failed, so the default applies: ${messageOf(error)}`;
      if (warning !== this.#lastWarning) options.logger.error(warning);
      this.#lastWarning = warning;
      return undefined;
    }
  }
}
