import type Database from "better-sqlite3";
import { messageOf } from "../base/errors.js";
import type { LocalReplica } from "../driver/local-replica.js";
import { asPriority } from "./policies/transform.js";
import { PriorityFile } from "./sqlite-file.js";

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
