import { HandlerProcess } from "./handler-process.js";
import type { Source } from "./process-main.js";

/** Loading a service takes a core for a while, which a replica that is starting has better use for. */
const FIRST_DELAY_MS = 10_000;
/** Long enough for the one that was just taken to get to work. */
const REFILL_DELAY_MS = 100;

/** Keeps one process that has loaded the service, to take the place of one that is killed. */
export class Spare {
  #process: HandlerProcess | undefined;
  #timer: NodeJS.Timeout | undefined;
  #waiting: (() => void)[] = [];
  #closed = false;

  constructor(private readonly source: Source) {
    this.#startIn(FIRST_DELAY_MS);
  }

  /** Starts it now, if it is not there. True when `take` would not have to wait for it. */
  prepare(atLeisure = false): boolean {
    if (this.#closed) return false;
    if (this.#process?.alive === false) return true;
    this.#process ??= new HandlerProcess(
      this.source,
      () => {
        for (const waiter of this.#waiting.splice(0)) waiter();
      },
      atLeisure,
    );
    if (!atLeisure) this.#process.hurry();
    return this.#process.settled;
  }

  /** A process, which may still be loading. `onRefilled` hurries the next one, and is called when that is ready. */
  take(onRefilled?: () => void): HandlerProcess {
    const process = this.#process?.alive ? this.#process : new HandlerProcess(this.source);
    this.#process?.hurry();
    this.#process = undefined;
    if (onRefilled !== undefined) this.#waiting.push(onRefilled);
    this.#startIn(this.#waiting.length > 0 ? REFILL_DELAY_MS : FIRST_DELAY_MS);
    return process;
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#timer);
    await this.#process?.kill();
  }

  #startIn(delayMs: number): void {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.prepare(true), delayMs).unref();
  }
}
