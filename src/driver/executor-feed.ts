import type { Command, ExecutorLink, Job, Report, RequestName } from "../execution/executor/protocol.js";
import { ADMIN_PRIORITY, type Submission } from "../scheduling/decision.js";
import type { Entry } from "../scheduling/history.js";
import type { Scheduler } from "../scheduling/scheduler.js";
import type { Context } from "./ports.js";

export type Recalled = Extract<Report, { type: "recalled" }>;

const IDLE_STABLE_MS = 10;

/** Turns what the scheduler wants into commands for the executor, which may die and be replaced. */
export class ExecutorFeed {
  /** The executor waits to hear that this position is stable. */
  pausedAt = 0;
  #executor: ExecutorLink | undefined;
  #commands: Command[] = [];
  #stableSent = 0;
  #waivedSent = 0;
  #sentAt = 0;
  #commitWanted: { readonly position: number; readonly priority: number } | undefined;
  /** The group has yet to hear of a crash, and may remove the request that caused it. */
  #awaitingVerdict = false;
  readonly #recalls = new Map<number, (recalled: Recalled) => void>();
  #queries = 0;
  /** Commands that wait for a sync are for the executor of that time. */
  #starts = 0;
  #batchesBehindSync = 0;
  /** GEP by the last decision, and by the last that is on disk. */
  #seenGep = 0;
  #durableGep = 0;

  constructor(
    private readonly context: Context,
    readonly scheduler: Scheduler,
    executor: ExecutorLink,
  ) {
    this.#executor = executor;
  }

  detach(crashedOn: number | undefined): void {
    this.#executor = undefined;
    this.#commands = [];
    this.#recalls.clear();
    this.#awaitingVerdict = true;
    const submission: Submission = crashedOn === undefined ? { type: "nothing" } : { type: "crash", serial: crashedOn };
    const decided = (): void => {
      this.#awaitingVerdict = false;
    };
    this.context.session.submit({ priority: ADMIN_PRIORITY, seal: () => submission, decided });
    this.context.host.wake();
  }

  attach(executor: ExecutorLink): void {
    this.#executor = executor;
    this.restarted(executor.position);
  }

  /** The executor starts again from this position, and has heard no command. */
  restarted(position: number): void {
    this.#starts++;
    this.#commands = [];
    this.#recalls.clear();
    this.#stableSent = 0;
    this.#commitWanted = undefined;
    this.scheduler.restart(position);
    this.context.host.wake();
  }

  wantCommit(position: number, priority: number): void {
    const wanted = this.#commitWanted;
    if (
      wanted &&
      wanted.position > this.scheduler.committed &&
      wanted.position <= position &&
      wanted.priority <= priority
    )
      return;
    this.#commitWanted = { position, priority };
    this.#commands.push({ type: "commit", position, priority });
  }

  /** Looks in the reply table. `done` is not called if the executor dies first. */
  recall({ clientId, requestId, method, messages }: RequestName, done: (recalled: Recalled) => void): void {
    if (this.#executor === undefined) return;
    this.#recalls.set(++this.#queries, done);
    this.#commands.push({ type: "recall", query: this.#queries, clientId, requestId, method, messages });
    this.context.host.wake();
  }

  recalled(recalled: Recalled): void {
    this.#recalls.get(recalled.query)?.(recalled);
    this.#recalls.delete(recalled.query);
  }

  step(now: number): void {
    const executor = this.#executor;
    if (executor === undefined) return;
    this.#followDisk();
    const commands: Command[] = [];
    // After a restart, an unstable request may be the one that killed us. Only a fresh decision says it is still wanted.
    const dispatch = this.scheduler.dispatch(this.context.session.open && !this.#awaitingVerdict);
    if (dispatch !== undefined) {
      const { version, from, entries, unknown } = dispatch;
      commands.push({
        type: "history",
        version,
        from,
        serials: entries.map((e) => e.serial),
        jobs: unknown.map(jobOf),
      });
    }
    const { handedStable: position, waivedThrough } = this.scheduler;
    const isDue = position > this.#stableSent && (dispatch !== undefined || this.#awaitsStable(now));
    if (isDue || waivedThrough > this.#waivedSent) {
      this.#stableSent = position;
      this.#waivedSent = waivedThrough;
      commands.push({ type: "stable", position, results: this.scheduler.expectedThrough(position) });
    }
    commands.push(...this.#commands.splice(0));
    if (commands.length === 0) return;
    this.#sentAt = now;
    // A request may run while its decision is being synced, but no work is undone or committed for one that may be lost.
    if (this.#batchesBehindSync === 0 && !dispatch?.replaces && this.#stableSent <= this.#durableGep) {
      executor.send(commands);
      return;
    }
    const starts = this.#starts;
    this.#batchesBehindSync++;
    this.context.outbox.whenDurable(() => {
      this.#batchesBehindSync--;
      if (this.#executor === executor && this.#starts === starts) executor.send(commands);
    });
  }

  #followDisk(): void {
    const { gep } = this.context.schedule.history;
    if (gep === this.#seenGep) return;
    this.#seenGep = gep;
    this.context.outbox.whenDurable(() => {
      this.#durableGep = gep;
    });
  }

  /** An executor with nothing to do need not be woken just to hear this. It comes with the next request, or soon. */
  #awaitsStable(now: number): boolean {
    const { lep, committed } = this.scheduler;
    const isAsked = this.#commands.length > 0 || Math.max(this.#commitWanted?.position ?? 0, this.pausedAt) > committed;
    return isAsked || lep < this.context.schedule.history.end || now - this.#sentAt >= IDLE_STABLE_MS;
  }
}

function jobOf({ request, serial, time, seed }: Entry): Job {
  return { serial, clientId: request.clientId, priority: request.priority, time, seed, body: request.body };
}
