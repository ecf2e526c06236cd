import type Database from "better-sqlite3";
import type { LocalReplica } from "./local-replica.js";

/** The rows of a feature's table that have the same values in the columns that make a lane. */
export interface DueLane<Key> {
  /** Rows that the committed state may wrongly show as due, each with the position from which it is right again. */
  readonly taken: ReadonlyMap<Key, number>;
  take(key: Key, until: number): void;
  isDue(now: number): boolean;
}

/**
 * When each lane of a feature's table next has a row due, by the committed state. One query serves all lanes until the
 * next commit, so a poll that finds nothing costs nothing. Make it before listening for commits.
 */
export class DueTimes<Key> {
  /** The position that the committed state has reached. */
  committed = 0;
  #query: Database.Statement<[unknown[]], [number, number | null]> | undefined;
  #times: ReadonlyMap<number, number | null> | undefined;
  readonly #lanes: { readonly values: readonly unknown[]; readonly taken: Map<Key, number> }[] = [];

  /** `table` has `due_at`, and an index on `columns` and that. */
  constructor(
    private readonly replica: LocalReplica,
    private readonly table: string,
    private readonly columns: readonly string[],
  ) {
    replica.on("committed", (position) => this.#movedTo(position));
    replica.on("incarnation", () => {
      this.#query = undefined;
      this.#movedTo(replica.state?.position() ?? 0);
    });
  }

  /** Add every lane before asking any. */
  addLane(...values: unknown[]): DueLane<Key> {
    const taken = new Map<Key, number>();
    const index = this.#lanes.push({ values, taken }) - 1;
    return {
      taken,
      take: (key, until) => void (until > this.committed ? taken.set(key, until) : taken.delete(key)),
      isDue: (now) => (this.#read()?.get(index) ?? Number.POSITIVE_INFINITY) <= now,
    };
  }

  #read(): ReadonlyMap<number, number | null> | undefined {
    this.#times ??= this.replica.guard(() => {
      this.#query ??= this.replica.state?.db.prepare<[unknown[]], [number, number | null]>(this.#sql()).raw();
      return this.#query && new Map(this.#query.all(this.#lanes.flatMap(({ values }) => values)));
    });
    return this.#times;
  }

  #sql(): string {
    const lanes = this.#lanes.map(({ values }, index) => `(${index}, ${values.map(() => "?")})`);
    const inLane = this.columns.map((column) => `own.${column} = lane.${column}`).join(" AND ");
    return `WITH lane (number, ${this.columns}) AS (VALUES ${lanes})
      SELECT number, (SELECT min(due_at) FROM ${this.table} AS own WHERE ${inLane} AND due_at NOT NULL) FROM lane`;
  }

  #movedTo(position: number): void {
    this.committed = position;
    this.#times = undefined;
    for (const { taken } of this.#lanes) for (const [key, until] of taken) if (until <= position) taken.delete(key);
  }
}
