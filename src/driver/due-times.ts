import type Database from "better-sqlite3";
import type { LocalReplica } from "./local-replica.js";

/**
 * When each lane of a feature's table next has a row due, by the committed state. One query serves all lanes until the
 * next commit, so a poll that finds nothing costs nothing. Make it before listening for commits.
 */
export class DueTimes {
  /** The position that the committed state has reached. */
  committed = 0;
  #query: Database.Statement<[string], number | null> | undefined;
  #times: readonly (number | null)[] | undefined;
  readonly #lanes: string;

  /** `rows` is a table with `due_at` and a condition, in which `lane.value` is one of `lanes` as JSON. */
  constructor(
    private readonly replica: LocalReplica,
    rows: string,
    lanes: readonly unknown[],
  ) {
    this.#lanes = JSON.stringify(lanes);
    const sql = `SELECT (SELECT min(due_at) FROM ${rows} AND due_at NOT NULL) FROM json_each(?) AS lane ORDER BY lane.key`;
    replica.on("committed", (position) => this.#movedTo(position));
    replica.on("incarnation", () => {
      this.#query = replica.state?.db.prepare<[string], number | null>(sql).pluck();
      this.#movedTo(replica.state?.position() ?? 0);
    });
  }

  isDue(lane: number, now: number): boolean {
    this.#times ??= this.replica.guard(() => this.#query?.all(this.#lanes));
    return (this.#times?.[lane] ?? Number.POSITIVE_INFINITY) <= now;
  }

  #movedTo(position: number): void {
    this.committed = position;
    this.#times = undefined;
  }
}
