import { createHash } from "node:crypto";

const BLOCK_BYTES = 128;

/** One request's random values: SHAKE256 of the decision's secret seed, so no value gives away another. */
export class RandomStream {
  #block: Buffer = Buffer.alloc(0);
  #used = 0;
  #blocks = 0;

  constructor(
    private readonly seed: Buffer,
    private readonly serial: number,
  ) {}

  bytes(count: number): Buffer {
    const start = this.#take(count);
    return Buffer.from(this.#block.subarray(start, start + count));
  }

  /** From 0 up to but not including 1, with 53 random bits. */
  fraction(): number {
    const start = this.#take(8);
    return ((this.#block.readUInt32LE(start) >>> 11) * 2 ** 32 + this.#block.readUInt32LE(start + 4)) / 2 ** 53;
  }

  /** A version 4 UUID. */
  uuid(): string {
    const bytes = this.bytes(16);
    bytes.writeUInt8((bytes.readUInt8(6) & 0x0f) | 0x40, 6);
    bytes.writeUInt8((bytes.readUInt8(8) & 0x3f) | 0x80, 8);
    const hex = bytes.toString("hex");
    return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-${hex.slice(12, 16)}-${hex.slice(16, 20)}-${hex.slice(20)}`;
  }

  #take(count: number): number {
    if (this.#used + count > this.#block.length) {
      // Blocks grow, so that one UUID costs little and so do a million numbers.
      const outputLength = Math.max(count, BLOCK_BYTES << Math.min(this.#blocks, 6));
      const hash = createHash("shake256", { outputLength });
      this.#block = hash
        .update(`${this.serial}:${this.#blocks++}:`)
        .update(this.seed)
        .digest();
      this.#used = 0;
    }
    this.#used += count;
    return this.#used - count;
  }
}
