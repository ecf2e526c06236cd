import { createHash } from "node:crypto";

const BLOCK_BYTES = 128;

/** How far a stream has come: its count of blocks, the length of the last, and how much of that is used. */
export type RandomPosition = readonly [blocks: number, length: number, used: number];

/** One request's random values: SHAKE256 of the decision's secret seed, so no value gives away another. */
export class RandomStream {
  /** Made when it is first read. */
  #block: Buffer | undefined;
  #blocks = 0;
  #length = 0;
  #used = 0;

  constructor(
    private readonly seed: Buffer,
    private readonly serial: number,
  ) {}

  get position(): RandomPosition {
    return [this.#blocks, this.#length, this.#used];
  }

  /** Goes on from where a stream of the same request has come in another process. */
  set position([blocks, length, used]: RandomPosition) {
    if (blocks !== this.#blocks || length !== this.#length) this.#block = undefined;
    this.#blocks = blocks;
    this.#length = length;
    this.#used = used;
  }

  bytes(count: number): Buffer {
    const block = this.#take(count);
    return Buffer.from(block.subarray(this.#used - count, this.#used));
  }

  /** From 0 up to but not including 1, with 53 random bits. */
  fraction(): number {
    const block = this.#take(8);
    return ((block.readUInt32LE(this.#used - 8) >>> 11) * 2 ** 32 + block.readUInt32LE(this.#used - 4)) / 2 ** 53;
  }

  /** A version 4 UUID. */
  uuid(): string {
    const bytes = this.bytes(16);
    bytes.writeUInt8((bytes.readUInt8(6) & 0x0f) | 0x40, 6);
    bytes.writeUInt8((bytes.readUInt8(8) & 0x3f) | 0x80, 8);
    const hex = bytes.toString("hex");
    return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-${hex.slice(12, 16)}-${hex.slice(16, 20)}-${hex.slice(20)}`;
  }

  /** Uses `count` more bytes, and returns the block in which they are. */
  #take(count: number): Buffer {
    if (this.#used + count > this.#length) {
      // Blocks grow, so that one UUID costs little and so do a million numbers.
      this.position = [this.#blocks + 1, Math.max(count, BLOCK_BYTES << Math.min(this.#blocks, 6)), 0];
    }
    this.#used += count;
    this.#block ??= createHash("shake256", { outputLength: this.#length })
      .update(`${this.serial}:${this.#blocks - 1}:`)
      .update(this.seed)
      .digest();
    return this.#block;
  }
}
