import { readSync, writeSync } from "node:fs";
import { bool, type Codec, oneOf, struct, text, uint, union, Writer } from "../../base/codec.js";
import type { PackedError } from "../../state/faults.js";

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

/** Whose code holds the thread, or held it last. */
export const Holder = {
  /** Ours or Node's, which always ends. */
  runtime: 0,
  run: 1,
  /** The leftovers of a run that was given up, or that has answered. */
  aborted: 2,
  finished: 3,
} as const;

/** The run in progress. `place` is its position in History, or the id of a read. */
export interface Running {
  readonly place: number;
  readonly priority: number;
  readonly serial: number;
}

/** What the thread that runs the service is doing. */
export interface Status extends Running {
  /** Numbers the runs. Between them it is 0, and the fields of Running mean nothing. */
  readonly ticket: number;
  readonly holder: number;
  /** The request whose code the holder is. */
  readonly holderSerial: number;
  readonly inDatabase: boolean;
  readonly batchesRead: number;
  /** It will go on without a further command. */
  readonly working: boolean;
  /** A run that was given up keeps coming back, though it yields. */
  readonly littered: boolean;
  /** Of the whole process. 0 unless this answers a probe. */
  readonly cpuMicros: number;
}

/** Asks a run to stop, unless the thread has read more batches since, and so knows best. */
export type Stop = Pick<Status, "ticket" | "batchesRead">;
export const stopCodec = struct<Stop>({ ticket: uint, batchesRead: uint });

/** What a handler process says of itself, between the output of its loop. */
export type Notice =
  | ({ readonly type: "status" } & Status)
  | { readonly type: "loaded" }
  | { readonly type: "opened"; readonly position: number }
  | { readonly type: "failed"; readonly error: PackedError }
  | { readonly type: "ended"; readonly cause: string };

export const noticeCodec = union<Notice>({
  status: {
    ticket: uint,
    place: uint,
    priority: uint,
    serial: uint,
    holder: uint,
    holderSerial: uint,
    inDatabase: bool,
    batchesRead: uint,
    working: bool,
    littered: bool,
    cpuMicros: uint,
  },
  loaded: {},
  opened: { position: uint },
  failed: { error: struct<PackedError>({ kind: oneOf("user", "corrupt", "other"), message: text }) },
  ended: { cause: text },
});

/** The first byte of a frame. */
export const Tag = { output: 0, notice: 1 } as const;

/** The cells that the two threads of a handler process share. */
export const Cell = {
  ticket: 0,
  holder: 1,
  inDatabase: 2,
  batchesRead: 3,
  working: 4,
  littered: 5,
  /** These two are the last Stop. */
  stopTicket: 6,
  stopBatchesRead: 7,
  /** The parent has had to ask, so it is told when the next run starts. */
  probed: 8,
  lock: 9,
  written: 10,
  sent: 11,
} as const;

const HEAD_BYTES = 128;
const BUFFER_BYTES = 256 * 1024;
const KEPT_BYTES = 1024 * 1024;

/**
 * The way out of a handler process. Output waits in shared memory, which saves a system call for each request,
 * and lets the watching thread send it while the other is stuck in the next handler.
 */
export class Outlet {
  readonly cells: Int32Array;
  /** The fields of Running, valid while the ticket stays the same, and the holder's serial. */
  readonly running: Float64Array;
  readonly #buffer: Uint8Array;
  #out = new Writer();

  constructor(readonly memory = new SharedArrayBuffer(HEAD_BYTES + BUFFER_BYTES)) {
    this.cells = new Int32Array(memory, 0, 16);
    this.running = new Float64Array(memory, 64, 4);
    this.#buffer = new Uint8Array(memory, HEAD_BYTES);
  }

  /** For the service's thread alone. */
  add<T>(codec: Codec<T>, value: T, tag: number = Tag.output): void {
    const { buffer, length } = this.#frame(codec, value, tag);
    if (length > BUFFER_BYTES - Atomics.load(this.cells, Cell.written)) {
      this.#locked(() => {
        this.#sendAndRewind();
        writeAll(Fd.output, buffer, 0, length);
      });
      if (buffer.length > KEPT_BYTES) this.#out = new Writer();
    } else {
      buffer.copy(this.#buffer, Atomics.load(this.cells, Cell.written), 0, length);
      Atomics.add(this.cells, Cell.written, length);
    }
  }

  /** For the service's thread alone. Sends all output, and the status after it. */
  flush(): void {
    Atomics.store(this.cells, Cell.probed, 0);
    this.add(noticeCodec, this.#status(0), Tag.notice);
    this.#locked(() => this.#sendAndRewind());
  }

  /** For the watching thread. It never waits: the other is sending a status, or has died in the midst of that. */
  answerProbe(): void {
    const { user, system } = process.cpuUsage();
    Atomics.store(this.cells, Cell.probed, 1);
    // Under the lock, so that no newer status can get out before this one.
    this.#locked(() => this.#sendWith(this.#status(Math.max(1, user + system))), false);
  }

  /** Only a thread that has ended can keep this from being said. */
  announce(notice: Notice): void {
    this.#locked(() => this.#sendWith(notice), notice.type !== "ended");
  }

  #status(cpuMicros: number): Notice {
    const { cells, running } = this;
    // The run first: a batch that is unread after that was also unread when the run started.
    const ticket = Atomics.load(cells, Cell.ticket);
    const status = {
      type: "status",
      ticket,
      place: running[0] ?? 0,
      priority: running[1] ?? 0,
      serial: running[2] ?? 0,
      holder: Atomics.load(cells, Cell.holder),
      holderSerial: running[3] ?? 0,
      inDatabase: Atomics.load(cells, Cell.inDatabase) === 1,
      batchesRead: Atomics.load(cells, Cell.batchesRead) >>> 0,
      working: Atomics.load(cells, Cell.working) === 1,
      littered: Atomics.load(cells, Cell.littered) === 1,
      cpuMicros,
    } as const;
    return Atomics.load(cells, Cell.ticket) === ticket ? status : { ...status, ticket: 0, working: true };
  }

  #frame<T>(codec: Codec<T>, value: T, tag: number): Writer {
    const out = this.#out;
    out.buffer[LENGTH_BYTES] = tag;
    out.length = LENGTH_BYTES + 1;
    codec.write(out, value);
    out.buffer.writeUInt32LE(out.length - LENGTH_BYTES);
    return out;
  }

  #send(): void {
    const written = Atomics.load(this.cells, Cell.written);
    writeAll(Fd.output, this.#buffer, Atomics.exchange(this.cells, Cell.sent, written), written);
  }

  #sendWith(notice: Notice): void {
    this.#send();
    const { buffer, length } = this.#frame(noticeCodec, notice, Tag.notice);
    writeAll(Fd.output, buffer, 0, length);
  }

  #sendAndRewind(): void {
    this.#send();
    Atomics.store(this.cells, Cell.written, 0);
    Atomics.store(this.cells, Cell.sent, 0);
  }

  #locked(action: () => void, waits = true): void {
    const { cells } = this;
    while (Atomics.compareExchange(cells, Cell.lock, 0, 1) !== 0) {
      if (!waits) return;
      Atomics.wait(cells, Cell.lock, 1);
    }
    try {
      action();
    } finally {
      Atomics.store(cells, Cell.lock, 0);
      Atomics.notify(cells, Cell.lock);
    }
  }
}
