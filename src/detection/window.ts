/** The mean and variance of the latest `capacity` samples, in constant time. Both are 0 while there is no sample. */
export class Window {
  readonly #samples: number[] = [];
  #oldest = 0;
  #sum = 0;
  #squares = 0;

  constructor(private readonly capacity: number) {}

  get size(): number {
    return this.#samples.length;
  }

  get mean(): number {
    return this.#sum / Math.max(1, this.size);
  }

  get variance(): number {
    return Math.max(0, this.#squares / Math.max(1, this.size) - this.mean ** 2);
  }

  add(sample: number): void {
    const dropped = this.#samples[this.#oldest] ?? 0;
    this.#samples[this.#oldest] = sample;
    this.#oldest = (this.#oldest + 1) % this.capacity;
    this.#sum += sample - dropped;
    this.#squares += sample ** 2 - dropped ** 2;
    if (this.#oldest > 0) return;
    // Running sums gather rounding errors, so each lap starts from exact ones.
    this.#sum = this.#samples.reduce((sum, value) => sum + value, 0);
    this.#squares = this.#samples.reduce((sum, value) => sum + value ** 2, 0);
  }
}
