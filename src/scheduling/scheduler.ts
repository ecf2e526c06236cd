import { assert, present } from "../base/assert.js";
import { Clipper } from "./clipper.js";
import type { Changes, Entry, History } from "./history.js";

/** Tells the executor that History from `from` on is now `entries`. It has yet to hear of those in `unknown`. */
export interface Dispatch {
  readonly version: number;
  readonly from: number;
  readonly entries: readonly Entry[];
  readonly unknown: readonly Entry[];
}

export interface Released {
  readonly position: number;
  readonly entry: Entry;
  readonly reply: Buffer;
}

/** How far past LEP the executor is told of History. It bounds what an insertion costs to pass on. */
const LOOKAHEAD = 512;

/**
 * This replica's way through History: what the executor has been handed, how far it has come (LEP), and the replies
 * that it has produced. A reply is held until its position is stable, and is dropped if the position changes.
 */
export class Scheduler {
  lep: number;
  completions = 0;
  /** Stable entries after `#committed`. They stay until the state has them, in case the executor starts again. */
  #stable: Entry[] = [];
  #stableBytes = 0;
  #committed: number;
  /** What the executor takes History after `#committed` to be. */
  #handed: Entry[] = [];
  #staleFrom = Number.POSITIVE_INFINITY;
  #version = 0;
  #clipper = new Clipper(0);
  /** Replies after `#released`. */
  readonly #held: Buffer[] = [];
  #released: number;

  /** The state may be ahead of `history`, which then replays decisions that the executor is already past. */
  constructor(
    private readonly history: History,
    committed: number,
  ) {
    assert(committed >= history.gep, "the state has reached the log's checkpoint");
    this.lep = committed;
    this.#committed = committed;
    this.#released = committed;
  }

  get committed(): number {
    return this.#committed;
  }

  /** Every reply up to here has been released. */
  get released(): number {
    return this.#released;
  }

  /** Stable work that the state does not hold yet. */
  get backlog(): { readonly requests: number; readonly bytes: number } {
    return { requests: this.#stable.length, bytes: this.#stableBytes };
  }

  /** Follows a decision. Returns the requests whose work is undone: those executed, and the one that is running. */
  follow({ stable, firstChanged }: Changes): Entry[] {
    let position = this.history.gep - stable.length;
    for (const entry of stable) {
      if (++position <= this.#committed) continue;
      this.#stable.push(entry);
      this.#stableBytes += entry.request.body.length;
    }
    if (firstChanged <= this.#committed || firstChanged > this.#committed + this.#handed.length) return [];

    const running = Math.min(this.lep + 1, this.#staleFrom - 1);
    const undone = this.#handed.slice(firstChanged - this.#committed - 1, running - this.#committed);
    this.#staleFrom = Math.min(this.#staleFrom, firstChanged);
    this.#clipper.changed(this.#version + 1, firstChanged);
    this.lep = Math.min(this.lep, firstChanged - 1);
    this.#held.length = Math.min(this.#held.length, firstChanged - 1 - this.#released);
    return undone;
  }

  /** What the executor must be told now. Unless it may `speculate`, it gets stable requests only. */
  dispatch(speculate: boolean): Dispatch | undefined {
    const handedEnd = this.#committed + this.#handed.length;
    const from = Math.min(this.#staleFrom, handedEnd + 1);
    const to = Math.min(speculate ? this.history.end : this.history.gep, this.lep + LOOKAHEAD);
    if (from > handedEnd && from > to) return undefined;

    const known = new Set(this.#handed.splice(from - this.#committed - 1));
    const entries: Entry[] = [];
    for (let position = from; position <= to; position++) entries.push(this.#entryAt(position));
    this.#handed.push(...entries);
    this.#staleFrom = Number.POSITIVE_INFINITY;
    const unknown = known.size === 0 ? entries : entries.filter((entry) => !known.has(entry));
    return { version: ++this.#version, from, entries, unknown };
  }

  /** The last position that is both stable and, as it now stands, known to the executor. */
  get handedStable(): number {
    return Math.min(this.history.gep, this.#committed + this.#handed.length, this.#staleFrom - 1);
  }

  /** Takes a result, unless History has changed under it. Returns the entry whose result it is. */
  executed(version: number, position: number, reply: Buffer): Entry | undefined {
    if (this.#clipper.clip(version, position) < position) return undefined;
    assert(position === this.lep + 1, "requests are executed in order");
    this.lep = position;
    this.completions++;
    if (position > this.#released + this.#held.length) this.#held.push(reply);
    return this.#entryAt(position);
  }

  /** The replies that can no longer be undone, each once. */
  release(): Released[] {
    const replies = this.#held.splice(0, this.history.gep - this.#released);
    return replies.map((reply) => ({ position: ++this.#released, entry: this.#entryAt(this.#released), reply }));
  }

  /** Garbage collection. Positions keep their numbers. */
  collect(committed: number): void {
    assert(committed <= this.#released, "only released work is committed");
    const count = committed - this.#committed;
    for (const entry of this.#stable.splice(0, count)) this.#stableBytes -= entry.request.body.length;
    this.#handed.splice(0, count);
    this.#committed = committed;
    this.#clipper.settled(committed);
  }

  /** A new executor starts from its state's last commit, which the old one may not have lived to report. */
  restart(committed: number): void {
    this.#released = Math.max(this.#released, committed);
    this.collect(committed);
    this.lep = committed;
    this.#held.length = 0;
    this.#handed = [];
    this.#staleFrom = Number.POSITIVE_INFINITY;
    this.#version = 0;
    this.#clipper = new Clipper(0);
  }

  #entryAt(position: number): Entry {
    const { gep, unstable } = this.history;
    const entry = position <= gep ? this.#stable[position - this.#committed - 1] : unstable[position - gep - 1];
    return present(entry, "the entry at a position of History");
  }
}
