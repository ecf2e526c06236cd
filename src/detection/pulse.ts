/** Numbers the periods since `origin`, and hands each number out at most once. */
export class Pulse {
  #latest: number | undefined;

  constructor(
    readonly periodMs: number,
    private readonly origin = 0,
  ) {}

  get dueAt(): number {
    return this.#latest === undefined ? this.origin : this.origin + (this.#latest + 1) * this.periodMs;
  }

  /** The current period if it is new, with how many went by unseen since the last call. */
  take(now: number): { readonly sequence: number; readonly skipped: number } | undefined {
    const sequence = Math.floor((now - this.origin) / this.periodMs);
    const skipped = sequence - (this.#latest ?? sequence - 1) - 1;
    if (skipped < 0) return undefined;
    this.#latest = sequence;
    return { sequence, skipped };
  }
}
