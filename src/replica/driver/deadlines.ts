export interface Expiring {
  readonly giveUpAt: number;
}

/** Waits that end at a time, without a timer for each. Almost all are deleted long before, so it only sweeps. */
export class Deadlines<T extends Expiring> {
  readonly #waits = new Set<T>();
  #earliest = Number.POSITIVE_INFINITY;

  get size(): number {
    return this.#waits.size;
  }

  has(wait: T): boolean {
    return this.#waits.has(wait);
  }

  add(wait: T): void {
    this.#waits.add(wait);
    this.#earliest = Math.min(this.#earliest, wait.giveUpAt);
  }

  /** False when the wait had already ended. */
  delete(wait: T): boolean {
    return this.#waits.delete(wait);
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
