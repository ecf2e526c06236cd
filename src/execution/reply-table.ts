import { present } from "../base/assert.js";
import { bytes, decode, encode, list, struct, text, uint } from "../base/codec.js";
import type { ReplyChunk } from "./machine.js";

export interface StoredReply {
  readonly key: string;
  readonly position: number;
  /** A checksum of the method and messages, which reveals an id that is used for another call. */
  readonly fingerprint: number;
  /** An encoded Reply. */
  readonly reply: Buffer;
}

export interface ReplyTableBounds {
  readonly replies: number;
  readonly bytes: number;
}

/** The table at one point of History. Rows are numbered from the start of this process. */
export interface TableMark {
  readonly first: number;
  readonly end: number;
  readonly bytes: number;
  readonly forgotten: number;
}

interface Row {
  readonly key: string;
  readonly position: number;
  readonly fingerprint: number;
  readonly number: number;
  /** Latin-1, because a small string is a fraction of the size of a Buffer and pins no slab. */
  readonly reply: string;
  /** A forgotten row with the same key, which a rollback may bring back. */
  shadowed: Row | undefined;
}

const chunkCodec = list(struct<StoredReply>({ key: text, position: uint, fingerprint: uint, reply: bytes }));
const sizeOf = (row: Row): number => row.key.length + row.reply.length;

export function replyKey(clientId: string, requestId: string): string {
  return `${clientId.length}:${clientId}${requestId}`;
}

/**
 * The most recent replies, by client and request id. What it remembers depends on History alone, never on when
 * this replica committed, so every replica takes the same call for a repeat.
 */
export class ReplyTable {
  readonly #byKey = new Map<string, Row>();
  readonly #byNumber = new Map<number, Row>();
  #now: TableMark;
  #committed: TableMark;

  constructor(
    private readonly bounds: ReplyTableBounds,
    forgotten: number,
    chunks: Iterable<ReplyChunk>,
  ) {
    this.#now = { first: 0, end: 0, bytes: 0, forgotten };
    for (const chunk of chunks) {
      for (const stored of decode(chunkCodec, chunk.data)) if (stored.position > forgotten) this.add(stored);
    }
    this.#committed = this.#now;
  }

  /** Replies at or before this position are gone. */
  get forgotten(): number {
    return this.#now.forgotten;
  }

  find(key: string): StoredReply | undefined {
    const row = this.#byKey.get(key);
    return row === undefined || row.number < this.#now.first ? undefined : stored(row);
  }

  add({ key, position, fingerprint, reply }: StoredReply): void {
    let { first, end, bytes, forgotten } = this.#now;
    const shadowed = this.#byKey.get(key);
    const row: Row = { key, position, fingerprint, number: end++, reply: reply.toString("latin1"), shadowed };
    this.#byKey.set(key, row);
    this.#byNumber.set(row.number, row);
    bytes += sizeOf(row);
    while (end - first > this.bounds.replies || bytes > this.bounds.bytes) {
      const oldest = this.#row(first++);
      bytes -= sizeOf(oldest);
      forgotten = oldest.position;
    }
    this.#now = { first, end, bytes, forgotten };
  }

  mark(): TableMark {
    return this.#now;
  }

  rollBack(mark: TableMark): void {
    for (let number = this.#now.end - 1; number >= mark.end; number--) {
      const row = this.#row(number);
      this.#byNumber.delete(number);
      if (row.shadowed) this.#byKey.set(row.key, row.shadowed);
      else this.#byKey.delete(row.key);
    }
    this.#now = mark;
  }

  /** Lets go of what no rollback can reach any more, and returns the new rows as a chunk. */
  commit(): Buffer | undefined {
    const added: StoredReply[] = [];
    for (let number = this.#committed.end; number < this.#now.end; number++) {
      const row = this.#row(number);
      row.shadowed = undefined;
      added.push(stored(row));
    }
    for (let number = this.#committed.first; number < this.#now.first; number++) {
      const row = this.#row(number);
      this.#byNumber.delete(number);
      if (this.#byKey.get(row.key) === row) this.#byKey.delete(row.key);
    }
    this.#committed = this.#now;
    return added.length === 0 ? undefined : encode(chunkCodec, added);
  }

  #row(number: number): Row {
    return present(this.#byNumber.get(number), "a row of the reply table");
  }
}

function stored({ key, position, fingerprint, reply }: Row): StoredReply {
  return { key, position, fingerprint, reply: Buffer.from(reply, "latin1") };
}
