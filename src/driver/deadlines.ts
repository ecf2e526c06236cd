export interface Expiring {
  readonly giveUpAt: number;
  /** Belongs to Deadlines. Start it at -1. */
  slot: number;
}

/** Waits that end at a time, without a timer for each. Almost all are deleted long before, so it only sweeps. */
export class Deadlines<T extends Expiring> {
  readonly #waits: T[] = [];
  #earliest = Number.POSITIVE_INFINITY;

  get size(): number {
    return this.#waits.length;
  }

  all(): T[] {
    return [...this.#waits];
  }

  has(wait: T): boolean {
    return wait.slot >= 0;
  }

  add(wait: T): void {
    wait.slot = this.#waits.push(wait) - 1;
    this.#earliest = Math.min(this.#earliest, wait.giveUpAt);
  }

  /** False when the wait had already ended. */
  delete(wait: T): boolean {
    if (wait.slot < 0) return false;
    const last = this.#waits.pop() as T;
    if (last !== wait) this.#waits[wait.slot] = last;
    last.slot = wait.slot;
    wait.slot = -1;
    return true;
  }

  /** The caller deletes them. */
  due(now: number): T[] {
    const due: T[] = [];
    if (now < this.#earliest) return due;
    this.#earliest = Number.POSITIVE_INFINITY;
    for (const wait of this.#waits) {
      if (wait.giveUpAt <= now) due.push(wait);
      else this.#earliest = Math.min(this.#earliest, wait.giveUpAt);
    }
    return due;
  }
}
