import { timerDelay } from "../base/timer-delay.js";
/**
 * Calls `step` when woken, and again after the delay that it returns. Always from setImmediate: after a stall,
 * timers fire before waiting messages are read, and a step that came first would suspect peers that have spoken.
 */
export class Stepper {
  #active = false;
  #woken = false;
  #timer: NodeJS.Timeout | undefined;
  #timerDueAt = Number.POSITIVE_INFINITY;

  constructor(private readonly step: () => number | undefined) {}

  start(): void {
    this.#active = true;
    this.wake();
  }

  wake(): void {
    if (this.#woken || !this.#active) return;
    this.#woken = true;
    setImmediate(this.#run);
  }

  stop(): void {
    this.#active = false;
    clearTimeout(this.#timer);
  }

  readonly #run = (): void => {
    this.#woken = false;
    const delayMs = this.#active ? this.step() : undefined;
    if (delayMs === undefined || !this.#active) return;
    const dueAt = performance.now() + delayMs;
    if (dueAt >= this.#timerDueAt - 1) return;
    clearTimeout(this.#timer);
    this.#timerDueAt = dueAt;
    this.#timer = setTimeout(() => {
      this.#timerDueAt = Number.POSITIVE_INFINITY;
      this.wake();
    }, timerDelay(delayMs));
  };
}
