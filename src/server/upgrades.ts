import type { LocalReplica } from "../driver/local-replica.js";
import { commonRelease, type Member } from "../scheduling/membership.js";
import { migrateCall } from "../state/system-methods.js";
import { Code } from "../wire/call.js";

/** A migration may rewrite a large table. */
const MIGRATION_TIMEOUT_MS = 3_600_000;

/** Applies a migration, and admits a method, only once every member runs code that has it. */
export class Upgrades {
  #members: readonly Member[] | undefined;
  /** Undefined until some member has said what it runs. */
  #methods: ReadonlySet<string> | undefined;
  #applied = 0;
  /** The migrations up to here are applied or on their way. */
  #ordered = 0;
  /** The first migration that was ordered and not applied. */
  #failed: { readonly index: number; readonly problem: string } | undefined;

  constructor(private readonly replica: LocalReplica) {
    replica.on("incarnation", () => {
      this.#members = undefined;
      this.#applied = replica.state?.migrationsApplied() ?? 0;
      this.#ordered = 0;
      this.#showFailure();
      this.#review();
    });
    // At the decision itself, so that the migration is ahead of every call that the same decision lets in.
    replica.on("driver", (event) => event.type === "decided" && this.#review());
    replica.on("committed", () => {
      if (this.#applied >= replica.service.migrations.length) return;
      this.#applied = replica.state?.migrationsApplied() ?? 0;
      this.#showFailure();
    });
  }

  /** False while the committed state lacks a migration that is on its way. */
  get settled(): boolean {
    return this.#applied >= this.#ordered;
  }

  admits(method: string): boolean {
    return this.#methods?.has(method) ?? true;
  }

  #review(): void {
    const { driver, self } = this.replica;
    if (driver === undefined || driver.members === this.#members) return;
    const { schedule, session } = driver;
    this.#members = schedule.members;
    // Until the group has heard this incarnation's hello, the members speak of code that it may no longer run.
    const current = schedule.member(self.id)?.session === session.id;
    const members = current ? schedule.members : schedule.members.filter(({ id }) => id !== self.id);
    const common = commonRelease(members);
    this.#methods = members.some((member) => member.release) ? new Set(common.methods) : undefined;
    if (!current) return;
    for (let index = Math.max(this.#applied, this.#ordered); index < common.migrations; index++)
      void this.#migrate(index);
  }

  async #migrate(index: number): Promise<void> {
    const { driver, service, logger } = this.replica;
    this.#ordered = index + 1;
    const call = migrateCall({ index, sql: service.migrations[index] ?? "" });
    const { outcome } = await this.replica.order(call, { timeoutMs: MIGRATION_TIMEOUT_MS });
    if (outcome.code === Code.ok || this.replica.driver !== driver || driver?.ended) return;
    // The group goes on with the schema that it has. The next replica to start tries again.
    this.#ordered = Math.min(this.#ordered, index);
    const problem = `migrations[${index}] was not applied: ${outcome.details.replace(`migrations[${index}] failed: `, "")}`;
    logger.error(problem);
    // Those after a failed one fail only for that.
    if (index <= (this.#failed?.index ?? index)) this.#failed = { index, problem };
    this.#showFailure();
  }

  #showFailure(): void {
    if (this.#failed !== undefined && this.#failed.index < this.#applied) this.#failed = undefined;
    if (this.#failed === undefined) this.replica.problems.delete("migration");
    else this.replica.problems.set("migration", this.#failed.problem);
  }
}
