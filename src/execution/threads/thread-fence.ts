import { createHook, executionAsyncResource } from "node:async_hooks";
import { currentRun, type Fence, interruption, type Run, resendNotices } from "../handlers/run.js";
import { dropAsyncStack } from "../handlers/stray-errors.js";
import { BEFORE_CUT, Cell, Gate, type Shared } from "./shared.js";

export interface FenceHost {
  /** The place of the run that is starting. */
  place(): number;
  /** The running handler was aborted from outside. After a cut, waiting microtasks are gone too. */
  stopped(wasCut: boolean): void;
}

const MAX_TICKET = 2 ** 30;

/** Tells the main thread when the service's own code is running, which is the only safe time to terminate. */
export class ThreadFence implements Fence {
  readonly #cells: Int32Array;
  /** Whose code each open callback is, innermost last. */
  readonly #owners: (Run | undefined)[] = [];
  #shields = 0;
  /** How many callbacks were open when a notice began; 0 outside one. */
  #tellingDepth = 0;
  #gate: number = Gate.closed;
  #running: Run | undefined;
  #ticket = 0;
  /** The termination comes after this step, so the step must not wait for it. */
  #preparingCut = false;

  constructor(
    private readonly shared: Shared,
    private readonly host: FenceHost,
    immediateClass: unknown,
  ) {
    this.#cells = shared.cells;
    createHook({
      // Node's queue of immediates does not survive a termination, so their callbacks run as microtasks.
      before: () => this.open(executionAsyncResource().constructor === immediateClass ? undefined : currentRun()),
      after: () => this.close(),
    }).enable();
    Reflect.set(globalThis, Symbol.for(BEFORE_CUT), () => {
      this.#preparingCut = true;
      dropAsyncStack();
      this.#preparingCut = false;
    });
  }

  started(run: Run): void {
    const { running } = this.shared;
    this.#running = run;
    this.#ticket = (this.#ticket % MAX_TICKET) + 1;
    running[0] = this.host.place();
    running[1] = run.circumstances.priority;
    running[2] = run.circumstances.serial;
    Atomics.store(this.#cells, Cell.ticket, this.#ticket);
  }

  ended(run: Run): void {
    if (run !== this.#running) return;
    this.#running = undefined;
    Atomics.store(this.#cells, Cell.ticket, 0);
  }

  open(owner: Run | undefined): void {
    if (this.#gate !== Gate.closed && Atomics.load(this.#cells, Cell.gate) <= Gate.cutting) this.#awaitCut();
    this.#owners.push(owner);
    this.#publish();
  }

  close(): void {
    if (this.#preparingCut) return;
    this.#owners.pop();
    if (this.#owners.length < this.#tellingDepth) this.#tellingDepth = 0;
    this.#publish();
  }

  telling(): void {
    this.#tellingDepth = this.#owners.length;
    this.#publish();
  }

  shield(): void {
    this.cover();
    const run = this.#running;
    if (this.#shields > 1 || run === undefined || run !== this.#owners.at(-1)) return;
    if (Atomics.load(this.#cells, Cell.stopTicket) !== this.#ticket) return;
    // An exception is gentler than a termination, and a loop of SQL is hardly ever outside a shield.
    run.abort();
    this.host.stopped(false);
    this.unshield();
    throw interruption();
  }

  /** A shield that never throws. */
  cover(): void {
    this.#shields++;
    this.#publish();
  }

  unshield(): void {
    this.#shields--;
    this.#publish();
  }

  #publish(): void {
    const gate = this.#gateOf(this.#shields > 0 ? undefined : this.#owners.at(-1));
    if (gate === this.#gate || this.#preparingCut) return;
    if (Atomics.compareExchange(this.#cells, Cell.gate, this.#gate, gate) === this.#gate) this.#gate = gate;
    else this.#awaitCut();
  }

  #gateOf(owner: Run | undefined): number {
    if (owner === undefined) return Gate.closed;
    if (owner.state === "running") return this.#ticket;
    return this.#tellingDepth > 0 ? Gate.telling : Gate[owner.state];
  }

  /** Before the termination lands, this is where it does. After, it clears up what the lost stack left. */
  #awaitCut(): void {
    while (Atomics.load(this.#cells, Cell.gate) === Gate.cutting) Atomics.wait(this.#cells, Cell.gate, Gate.cutting, 1);
    this.#owners.length = 0;
    this.#shields = 0;
    this.#tellingDepth = 0;
    this.#gate = Gate.closed;
    Atomics.store(this.#cells, Cell.gate, Gate.closed);
    resendNotices();
    this.#running?.abort();
    this.host.stopped(true);
  }
}
