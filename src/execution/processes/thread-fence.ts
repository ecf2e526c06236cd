import { createHook } from "node:async_hooks";
import { currentRun, type Fence, interruption, type Run } from "../../state/run.js";
import { Cell, Holder, type Outlet } from "./outlet.js";

interface FenceHost {
  /** The place of the run that is starting. */
  place(): number;
  /** The run's fields are published, and its code is about to start. */
  starting(run: Run): void;
  /** The running handler was aborted at the parent's wish. */
  stopped(): void;
}

const MAX_TICKET = 2 ** 30;
/** Far more than it takes to tidy up. */
const MAX_LATE_CALLBACKS = 10_000;

/** Publishes whose code is running, times its use of the database, and stops it there when the parent asks. */
export class ThreadFence implements Fence {
  readonly #cells: Int32Array;
  /** Whose code each open callback is, innermost last. */
  readonly #owners: (Run | undefined)[] = [];
  #running: Run | undefined;
  #ticket = 0;
  #depth = 0;
  #enteredAt = 0;

  constructor(
    private readonly outlet: Outlet,
    private readonly host: FenceHost,
  ) {
    this.#cells = outlet.cells;
    createHook({ before: () => this.open(currentRun()), after: () => this.close() }).enable();
  }

  started(run: Run): void {
    const { running } = this.outlet;
    this.#running = run;
    this.#ticket = (this.#ticket % MAX_TICKET) + 1;
    running[0] = this.host.place();
    running[1] = run.circumstances.priority;
    running[2] = run.circumstances.serial;
    Atomics.store(this.#cells, Cell.ticket, this.#ticket);
    this.#publish(run);
    this.host.starting(run);
    run.startedAt = performance.now();
  }

  ended(run: Run): void {
    if (run !== this.#running) return;
    this.#running = undefined;
    Atomics.store(this.#cells, Cell.ticket, 0);
    this.#publish(this.#owners.at(-1));
  }

  open(owner: Run | undefined): void {
    this.#owners.push(owner);
    this.#publish(owner);
    if (owner?.state === "aborted" && ++owner.lateCallbacks > MAX_LATE_CALLBACKS) {
      Atomics.store(this.#cells, Cell.littered, 1);
    }
  }

  /** The last holder stays, or a loop of awaits would be seen only part of the time. */
  close(): void {
    this.#owners.pop();
    if (this.#owners.length > 0) this.#publish(this.#owners.at(-1));
  }

  enterDatabase(): void {
    const run = this.#running;
    if (this.#depth === 0) {
      if (this.#isAskedToStop() && run !== undefined && run === this.#owners.at(-1)) {
        run.abort();
        this.host.stopped();
        throw interruption();
      }
      Atomics.store(this.#cells, Cell.inDatabase, 1);
      this.#enteredAt = performance.now();
    }
    this.#depth++;
  }

  leaveDatabase(): void {
    if (--this.#depth > 0) return;
    Atomics.store(this.#cells, Cell.inDatabase, 0);
    const run = this.#running;
    if (run === undefined) return;
    run.databaseMs += performance.now() - this.#enteredAt;
    run.databaseCalls++;
  }

  #isAskedToStop(): boolean {
    const cells = this.#cells;
    if (Atomics.load(cells, Cell.stopTicket) !== this.#ticket) return false;
    return Atomics.load(cells, Cell.stopBatchesRead) === Atomics.load(cells, Cell.batchesRead);
  }

  #publish(owner: Run | undefined): void {
    const holder = owner === undefined ? Holder.runtime : owner.state === "running" ? Holder.run : Holder[owner.state];
    if (owner !== undefined) this.outlet.running[3] = owner.circumstances.serial;
    Atomics.store(this.#cells, Cell.holder, holder);
  }
}
