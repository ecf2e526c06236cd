/** sfc32. Everything that a simulation leaves to chance comes from one of these. */
export class Random {
  constructor(seed) {
    this.a = 0x9e3779b9 | 0;
    this.b = 0x243f6a88;
    this.c = seed | 0;
    this.d = 1;
    for (let warmUp = 0; warmUp < 16; warmUp++) this.next();
  }

  next() {
    const sum = (((this.a + this.b) | 0) + this.d) | 0;
    this.d = (this.d + 1) | 0;
    this.a = this.b ^ (this.b >>> 9);
    this.b = (this.c + (this.c << 3)) | 0;
    this.c = (((this.c << 21) | (this.c >>> 11)) + sum) | 0;
    return (sum >>> 0) / 2 ** 32;
  }

  chance(probability) {
    return probability > 0 && this.next() < probability;
  }

  between(low, high) {
    return low + this.next() * (high - low);
  }

  integer(low, high) {
    return Math.floor(this.between(low, high + 1));
  }

  /** Mostly near `mean`, now and then far above it. */
  delay(mean) {
    return -mean * Math.log(1 - this.next());
  }

  pick(items) {
    return items[this.integer(0, items.length - 1)];
  }

  shuffled(items) {
    const keyed = items.map((item) => [this.next(), item]);
    return keyed.sort(([x], [y]) => x - y).map(([, item]) => item);
  }

  bytes(count) {
    const bytes = Buffer.allocUnsafe(count);
    for (let index = 0; index < count; index++) bytes[index] = this.next() * 256;
    return bytes;
  }
}
