/**
 * Short-lived values by number. A Map under such churn keeps its dead values reachable from its outgrown tables,
 * so that every one of them is copied into the old generation; the elements of a plain object do not.
 */
export class ByNumber<T> {
  size = 0;
  readonly #values: Record<number, T> = Object.create(null);
  #next = 0;

  /** Stores the value under a number that has not been used for a long time. */
  add(value: T): number {
    do this.#next = (this.#next + 1) % 2 ** 30;
    while (this.#values[this.#next] !== undefined);
    this.set(this.#next, value);
    return this.#next;
  }

  /** The number must be free. */
  set(number: number, value: T): void {
    this.#values[number] = value;
    this.size++;
  }

  get(number: number): T | undefined {
    return this.#values[number];
  }

  take(number: number): T | undefined {
    const value = this.#values[number];
    if (value === undefined) return undefined;
    delete this.#values[number];
    this.size--;
    return value;
  }

  /** Oldest first. Values that are taken meanwhile are skipped, and those that are added are not visited. */
  each(visit: (value: T, number: number) => void): void {
    for (const key of Object.keys(this.#values)) {
      const value = this.#values[Number(key)];
      if (value !== undefined) visit(value, Number(key));
    }
  }
}
