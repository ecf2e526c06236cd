/** A longer gap between two readings means that this process was not running. */
const LONGEST_GAP_MS = 100;

/** The detector's time. It leaves out this process's own pauses, during which no peer could have been heard. */
export class AwakeClock {
  #lastRead: number;
  #pausedMs = 0;

  constructor(now: number) {
    this.#lastRead = now;
  }

  read(now: number): number {
    this.#pausedMs += Math.max(0, now - this.#lastRead - LONGEST_GAP_MS);
    this.#lastRead = now;
    return now - this.#pausedMs;
  }
}
