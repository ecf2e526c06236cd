import { readSync, writeSync } from "node:fs";

// What a handler process and its parent say to each other is a stream of frames, each behind its length.

export const LENGTH_BYTES = 4;

/** The pipes of a handler process. */
export const Fd = {
  /** To the thread that runs the service. */
  commands: 3,
  /** From both threads. It blocks, so a run that is set aside can also wait on it for an answer. */
  output: 4,
  /** To the thread that watches. */
  probes: 5,
} as const;

export function framed(payload: Uint8Array): Buffer {
  const frame = Buffer.allocUnsafe(LENGTH_BYTES + payload.length);
  frame.writeUInt32LE(payload.length);
  frame.set(payload, LENGTH_BYTES);
  return frame;
}

/** Finds the frames in the chunks of a stream. */
export class FrameReader {
  #chunks: Buffer[] = [];
  #bytes = 0;
  #needed = LENGTH_BYTES;

  /** The payloads that this chunk completes. */
  read(chunk: Buffer): Buffer[] {
    const payloads: Buffer[] = [];
    this.#chunks.push(chunk);
    this.#bytes += chunk.length;
    if (this.#bytes < this.#needed) return payloads;
    const data = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks);
    for (let at = 0; ; at += this.#needed) {
      this.#bytes = data.length - at;
      this.#needed = LENGTH_BYTES + (this.#bytes < LENGTH_BYTES ? 0 : data.readUInt32LE(at));
      if (this.#bytes < this.#needed) {
        this.#chunks = this.#bytes === 0 ? [] : [data.subarray(at)];
        return payloads;
      }
      payloads.push(data.subarray(at + LENGTH_BYTES, at + this.#needed));
    }
  }
}

export function writeAll(fd: number, data: Uint8Array, start: number, end: number): void {
  for (let at = start; at < end; ) at += writeSync(fd, data, at, end - at);
}

const readAhead = Buffer.allocUnsafeSlow(16 * 1024);

/** Blocks until a frame has come. The other side must send one at a time. */
export function waitForFrame(fd: number): Buffer {
  let got = 0;
  while (got < LENGTH_BYTES) got += readSome(fd, readAhead, got);
  const payload = Buffer.allocUnsafe(readAhead.readUInt32LE());
  for (let at = readAhead.copy(payload, 0, LENGTH_BYTES, got); at < payload.length; ) at += readSome(fd, payload, at);
  return payload;
}

function readSome(fd: number, into: Buffer, at: number): number {
  const count = readSync(fd, into, at, into.length - at, null);
  if (count === 0) throw new Error("the parent process has ended");
  return count;
}
