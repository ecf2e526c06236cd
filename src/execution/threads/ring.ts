import { type Codec, Reader, Writer } from "../../base/codec.js";
import { Cell, type Shared } from "./shared.js";

// A thread's output goes through shared memory, so it can be read while the thread is stuck in the next handler.
// The ring is a stream of bytes, so a frame may be larger than the ring. Its two counters wrap around at 32 bits.

const LENGTH_BYTES = 4;
const KEPT_BYTES = 1024 * 1024;

export class RingWriter<T> {
  #out = new Writer();
  #written = 0;

  /** `onFull` must get the reader to read. */
  constructor(
    private readonly shared: Shared,
    private readonly codec: Codec<T>,
    private readonly onFull: () => void,
  ) {}

  get isEmpty(): boolean {
    return Atomics.load(this.shared.cells, Cell.ringRead) === this.#written;
  }

  /** Blocks while the ring is full. */
  write(value: T): void {
    const { cells, ring } = this.shared;
    const out = this.#out;
    out.length = LENGTH_BYTES;
    this.codec.write(out, value);
    out.buffer.writeUInt32LE(out.length - LENGTH_BYTES);
    for (let sent = 0; sent < out.length; ) {
      const read = Atomics.load(cells, Cell.ringRead);
      const at = this.#written & (ring.length - 1);
      const count = Math.min(out.length - sent, ring.length - at, ring.length - ((this.#written - read) | 0));
      if (count === 0) {
        this.onFull();
        Atomics.wait(cells, Cell.ringRead, read);
        continue;
      }
      out.buffer.copy(ring, at, sent, sent + count);
      sent += count;
      this.#written = (this.#written + count) | 0;
      Atomics.store(cells, Cell.ringWritten, this.#written);
    }
    if (out.buffer.length > KEPT_BYTES) this.#out = new Writer();
  }
}

export class RingReader<T> {
  #read = 0;
  #partial: Buffer | undefined;

  constructor(
    private readonly shared: Shared,
    private readonly codec: Codec<T>,
  ) {}

  /** Every whole value written since the last call. */
  read(): T[] {
    const data = this.#take();
    const values: T[] = [];
    if (data === undefined) return values;
    const from = new Reader(data);
    const left = (): number => data.length - from.offset - LENGTH_BYTES;
    while (left() >= 0 && left() >= data.readUInt32LE(from.offset)) {
      from.take(LENGTH_BYTES);
      values.push(this.codec.read(from));
    }
    this.#partial = from.offset < data.length ? data.subarray(from.offset) : undefined;
    return values;
  }

  #take(): Buffer | undefined {
    const { cells, ring } = this.shared;
    const written = Atomics.load(cells, Cell.ringWritten);
    const count = (written - this.#read) | 0;
    if (count === 0) return undefined;
    const kept = this.#partial?.length ?? 0;
    const data = Buffer.allocUnsafe(kept + count);
    this.#partial?.copy(data);
    const at = this.#read & (ring.length - 1);
    const untilEnd = Math.min(count, ring.length - at);
    data.set(ring.subarray(at, at + untilEnd), kept);
    if (untilEnd < count) data.set(ring.subarray(0, count - untilEnd), kept + untilEnd);
    this.#read = written;
    Atomics.store(cells, Cell.ringRead, written);
    Atomics.notify(cells, Cell.ringRead);
    return data;
  }
}
