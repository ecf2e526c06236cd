import { assert, present } from "../base/errors.js";
import { Clipper } from "./clipper.js";
import type { Entry, History } from "./history.js";
import { ANY_RESULT, isSameReply, resultOf } from "./results.js";
import type { Applied } from "./schedule.js";

/** Tells the executor that History from `from` on is now `entries`. It has yet to hear of those in `unknown`. */
export interface Dispatch {
  readonly version: number;
  readonly from: number;
  readonly entries: readonly Entry[];
  readonly unknown: readonly Entry[];
  /** It changes positions that the executor has been handed. */
  readonly replaces: boolean;
}

export interface Released {
  readonly position: number;
  readonly entry: Entry;
  readonly reply: Buffer;
  /** "unchecked": protocol 1 made it stable. "waived": it is not the result that the group agreed on. */
  readonly standing: "agreed" | "unchecked" | "waived";
}

/** The first stable position at which this replica's result is not the group's. */
export interface Mismatch {
  readonly position: number;
  readonly entry: Entry;
  readonly part: "reply" | "writes";
}

/** How far past LEP the executor is told of History. It bounds what an insertion costs to pass on. */
const LOOKAHEAD = 512;

/**
 * This replica's way through History: what the executor has been handed, how far it has come (LEP), and the replies
 * that it has produced. A reply is held until its position is stable with the same result, and is dropped if the
 * position changes.
 */
export class Scheduler {
  lep: number;
  completions = 0;
  /** Up to here, this replica's own results stand. */
  waivedThrough = 0;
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
  /** Results after `#committed`: this replica's up to LEP, and the group's up to GEP. */
  readonly #own: number[] = [];
  readonly #agreed: (number | undefined)[] = [];
  #verified: number;

  /** The state may be ahead of `history`, which then replays decisions that the executor is already past. */
  constructor(
    private readonly history: History,
    committed: number,
  ) {
    assert(committed >= history.gep, "the state has reached the log's checkpoint");
    this.lep = committed;
    this.#committed = committed;
    this.#released = committed;
    this.#verified = committed;
  }

  get committed(): number {
    return this.#committed;
  }

  /** Every reply up to here has been released. */
  get released(): number {
    return this.#released;
  }

  /** The present executor has done everything up to here, and as the group did. */
  get verified(): number {
    return this.#verified;
  }

  get differs(): boolean {
    return this.#verified < Math.min(this.lep, this.history.gep);
  }

  get mismatch(): Mismatch | undefined {
    if (!this.differs) return undefined;
    const index = this.#verified - this.#committed;
    const part = isSameReply(this.#own[index] ?? 0, this.#agreed[index] ?? 0) ? "writes" : "reply";
    return { position: this.#verified + 1, entry: this.#entryAt(this.#verified + 1), part };
  }

  unstableResults(): number[] {
    // A state that is ahead of the log has no results to show.
    return this.history.gep < this.#committed ? [] : this.#own.slice(this.history.gep - this.#committed);
  }

  /** Lets this replica's own results stand for all that is stable now. */
  waive(): void {
    this.waivedThrough = this.history.gep;
    this.#verify();
  }

  /** Stable work that the state does not hold yet. */
  get backlog(): { readonly requests: number; readonly bytes: number } {
    return { requests: this.#stable.length, bytes: this.#stableBytes };
  }

  /** Follows a decision. Returns the requests whose work is undone: those executed, and the one that is running. */
  follow({ stable, results, firstChanged }: Applied): Entry[] {
    const before = this.history.gep - stable.length;
    let position = before;
    for (const entry of stable) {
      if (++position <= this.#committed) continue;
      this.#stable.push(entry);
      this.#agreed.push(results?.[position - before - 1]);
      this.#stableBytes += entry.request.body.length;
    }
    this.#verify();
    if (firstChanged <= this.#committed || firstChanged > this.#committed + this.#handed.length) return [];

    const running = Math.min(this.lep + 1, this.#staleFrom - 1);
    const undone = this.#handed.slice(firstChanged - this.#committed - 1, running - this.#committed);
    this.#staleFrom = Math.min(this.#staleFrom, firstChanged);
    this.#clipper.changed(this.#version + 1, firstChanged);
    this.lep = Math.min(this.lep, firstChanged - 1);
    this.#own.length = this.lep - this.#committed;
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
    return { version: ++this.#version, from, entries, unknown, replaces: known.size > 0 };
  }

  /** The last position that is both stable and, as it now stands, known to the executor. */
  get handedStable(): number {
    return Math.min(this.history.gep, this.#committed + this.#handed.length, this.#staleFrom - 1);
  }

  /** The agreed results up to `position` that the executor has yet to be seen to match. */
  expectedThrough(position: number): number[] {
    const results: number[] = [];
    for (let before = this.#verified; before < position; before++) {
      results.push((before < this.waivedThrough ? undefined : this.#agreed[before - this.#committed]) ?? ANY_RESULT);
    }
    return results;
  }

  /** Takes a result, unless History has changed under it. Returns the entry whose result it is. */
  executed(version: number, position: number, reply: Buffer, writes = 0): Entry | undefined {
    if (this.#clipper.clip(version, position) < position) return undefined;
    assert(position === this.lep + 1, "requests are executed in order");
    this.lep = position;
    this.completions++;
    this.#own.push(resultOf(reply, writes));
    this.#verify();
    if (position > this.#released + this.#held.length) this.#held.push(reply);
    return this.#entryAt(position);
  }

  /** The replies that can no longer be undone, each once. */
  release(): Released[] {
    return this.#held.splice(0, this.#verified - this.#released).map((reply) => {
      const index = this.#released++ - this.#committed;
      const agreed = this.#agreed[index];
      const standing = agreed === undefined ? "unchecked" : agreed === this.#own[index] ? "agreed" : "waived";
      return { position: this.#released, entry: this.#entryAt(this.#released), reply, standing };
    });
  }

  /** Garbage collection. Positions keep their numbers. */
  collect(committed: number): void {
    assert(committed <= this.#released, "only released work is committed");
    const count = committed - this.#committed;
    for (const entry of this.#stable.splice(0, count)) this.#stableBytes -= entry.request.body.length;
    this.#handed.splice(0, count);
    this.#own.splice(0, count);
    this.#agreed.splice(0, count);
    this.#committed = committed;
    this.#clipper.settled(committed);
  }

  /** A new executor starts from its state's last commit, which the old one may not have lived to report. */
  restart(committed: number): void {
    this.#released = Math.max(this.#released, committed);
    this.collect(committed);
    this.lep = committed;
    this.#verified = committed;
    this.#own.length = 0;
    this.#held.length = 0;
    this.#handed = [];
    this.#staleFrom = Number.POSITIVE_INFINITY;
    this.#version = 0;
    this.#clipper = new Clipper(0);
  }

  #verify(): void {
    for (const end = Math.min(this.lep, this.history.gep); this.#verified < end; this.#verified++) {
      const own = this.#own[this.#verified - this.#committed];
      const agreed = this.#agreed[this.#verified - this.#committed] ?? own;
      if (own !== agreed && this.#verified >= this.waivedThrough) return;
    }
  }

  #entryAt(position: number): Entry {
    const { gep, unstable } = this.history;
    const entry = position <= gep ? this.#stable[position - this.#committed - 1] : unstable[position - gep - 1];
    return present(entry, "the entry at a position of History");
  }
}
