import { crc32 } from "node:zlib";
import { bytes, Reader, struct, text, uint, Writer } from "../../base/codec.js";
import { present } from "../../base/errors.js";
import type { ReplyChunk } from "./machine.js";

export interface StoredReply {
  readonly key: string;
  readonly position: number;
  /** Checksums of the method and of the messages, which reveal an id that is used for another call. */
  readonly method: number;
  readonly messages: number;
  /** An encoded Reply. */
  readonly reply: Buffer;
}

export interface ReplyTableBounds {
  readonly replies: number;
  readonly bytes: number;
}

/** The table at one point of History. Rows are numbered from 1, from the start of this process. */
export interface TableMark {
  readonly first: number;
  readonly end: number;
  readonly bytes: number;
  readonly forgotten: number;
}

/** A chunk in the state file is a run of these. */
const rowCodec = struct<StoredReply>({ key: text, position: uint, method: uint, messages: uint, reply: bytes });

interface Page {
  readonly buffer: Buffer;
}

/** What the index holds of each row. `older` is the previous row of the same bucket. */
const Field = { hash: 0, older: 1, position: 2, start: 3, end: 4 } as const;
const FIELDS = 5;
const PAGE_BYTES = 60 * 1024;

export function replyKey(clientId: string, requestId: string): string {
  return `${clientId.length}:${clientId}${requestId}`;
}

export function checksumOfMessages(messages: readonly Buffer[]): number {
  let checksum = 0;
  // The length marks where a stream's messages part. Empty input is skipped because zlib answers it with 0.
  for (const message of messages) {
    checksum = (checksum + message.length + 1) >>> 0;
    if (message.length > 0) checksum = crc32(message, checksum);
  }
  return checksum;
}

/**
 * The most recent replies, by client and request id. What it remembers depends on History alone, never on when
 * this replica committed, so every replica takes the same call for a repeat.
 *
 * Rows are bytes in pages, because an object for each would live just long enough to burden the garbage collector.
 * A bucket lists its rows newest first, so forgetting moves only `first`, and a rollback pops each bucket's head.
 */
export class ReplyTable {
  readonly #capacity: number;
  readonly #index: Float64Array;
  readonly #pages: (Page | undefined)[] = [];
  readonly #buckets: Float64Array;
  #page = new Writer();
  #now: TableMark;
  #committed: TableMark;

  /** At most `uncommitted` rows are added between commits. `salt` keeps callers from choosing ids that collide. */
  constructor(
    private readonly bounds: ReplyTableBounds,
    uncommitted: number,
    private readonly salt: number,
    stored: { readonly forgotten: number; readonly chunks: Iterable<ReplyChunk> },
  ) {
    this.#capacity = bounds.replies + uncommitted;
    this.#index = new Float64Array(this.#capacity * FIELDS);
    this.#buckets = new Float64Array(this.#capacity);
    this.#now = { first: 1, end: 1, bytes: 0, forgotten: stored.forgotten };
    for (const { data } of stored.chunks) this.#adopt(data, stored.forgotten);
    this.#committed = this.#now;
  }

  /** Replies at or before this position are gone. */
  get forgotten(): number {
    return this.#now.forgotten;
  }

  find(key: string): StoredReply | undefined {
    const hash = this.#hash(key);
    for (
      let row = this.#buckets[hash % this.#capacity] ?? 0;
      row >= this.#now.first;
      row = this.#get(row, Field.older)
    ) {
      if (this.#get(row, Field.hash) !== hash) continue;
      // A copy, since a rollback reuses the page.
      const stored = rowCodec.read(new Reader(Buffer.from(this.#bytesOf(row, row))));
      if (stored.key === key) return stored;
    }
    return undefined;
  }

  add(stored: StoredReply): void {
    if (this.#page.length >= PAGE_BYTES) this.#page = new Writer();
    const start = this.#page.length;
    rowCodec.write(this.#page, stored);
    this.#enter(this.#page, start, this.#page.length, this.#hash(stored.key), stored.position);
  }

  /** A chunk becomes a page as it is. An urgent call may be waiting for this, so no row is decoded in full. */
  #adopt(chunk: Buffer, forgotten: number): void {
    const page = { buffer: chunk };
    for (const from = new Reader(chunk); from.offset < chunk.length; ) {
      const start = from.offset;
      const hash = this.#hash(text.read(from));
      const position = uint.read(from);
      uint.read(from);
      uint.read(from);
      from.take(uint.read(from));
      if (position > forgotten) this.#enter(page, start, from.offset, hash, position);
    }
  }

  #enter(page: Page, start: number, stop: number, hash: number, position: number): void {
    let { first, end, bytes, forgotten } = this.#now;
    const bucket = hash % this.#capacity;
    const slot = this.#slot(end);
    const at = slot * FIELDS;
    this.#index[at + Field.hash] = hash;
    this.#index[at + Field.older] = this.#buckets[bucket] ?? 0;
    this.#index[at + Field.position] = position;
    this.#index[at + Field.start] = start;
    this.#index[at + Field.end] = stop;
    this.#pages[slot] = page;
    this.#buckets[bucket] = end++;

    bytes += stop - start;
    for (; end - first > this.bounds.replies || bytes > this.bounds.bytes; first++) {
      bytes -= this.#get(first, Field.end) - this.#get(first, Field.start);
      forgotten = this.#get(first, Field.position);
    }
    this.#now = { first, end, bytes, forgotten };
  }

  mark(): TableMark {
    return this.#now;
  }

  rollBack(mark: TableMark): void {
    for (let row = this.#now.end - 1; row >= mark.end; row--) {
      this.#buckets[this.#get(row, Field.hash) % this.#capacity] = this.#get(row, Field.older);
      // Adopted rows are committed, so no rollback reaches them.
      this.#page = this.#pageOf(row) as Writer;
      this.#page.length = this.#get(row, Field.start);
      this.#pages[this.#slot(row)] = undefined;
    }
    this.#now = mark;
  }

  /** Lets go of what no rollback can reach any more, and returns the new rows as a chunk. */
  commit(): Buffer | undefined {
    const parts: Buffer[] = [];
    for (let first = this.#committed.end, row = first; row < this.#now.end; row++) {
      if (row + 1 < this.#now.end && this.#pageOf(row + 1) === this.#pageOf(row)) continue;
      parts.push(this.#bytesOf(first, row));
      first = row + 1;
    }
    for (let row = this.#committed.first; row < this.#now.first; row++) this.#pages[this.#slot(row)] = undefined;
    this.#committed = this.#now;
    return parts.length === 0 ? undefined : Buffer.concat(parts);
  }

  #slot(row: number): number {
    return (row - 1) % this.#capacity;
  }

  #get(row: number, field: number): number {
    return this.#index[this.#slot(row) * FIELDS + field] ?? 0;
  }

  #pageOf(row: number): Page {
    return present(this.#pages[this.#slot(row)], "a page of the reply table");
  }

  /** Rows `first` to `last`, which share a page. */
  #bytesOf(first: number, last: number): Buffer {
    return this.#pageOf(first).buffer.subarray(this.#get(first, Field.start), this.#get(last, Field.end));
  }

  #hash(key: string): number {
    let hash = this.salt;
    for (let index = 0; index < key.length; index++) {
      hash = Math.imul(hash ^ key.charCodeAt(index), 0x9e3779b1);
      hash ^= hash >>> 15;
    }
    return hash >>> 2;
  }
}
