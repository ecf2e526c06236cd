import type { PositionedReply } from "./peer-message.js";

const KEPT_REPLIES = 4096;
const KEPT_BYTES = 16 * 1024 * 1024;
const ANSWER_BYTES = 1024 * 1024;
/** The most of a link that replies may take. */
const LINK_BYTES_PER_MS = 20_000;

/** The last stable replies, for an entry replica whose own executor is slower than this one. */
export class RecentReplies {
  readonly #ring: (Buffer | undefined)[] = [];
  readonly #busyUntil = new Map<string, number>();
  #first = 0;
  #end = 0;
  #bytes = 0;

  add(position: number, reply: Buffer): void {
    const continues = position === this.#end;
    while (
      this.#first < this.#end &&
      (!continues || this.#end - this.#first >= KEPT_REPLIES || this.#bytes > KEPT_BYTES)
    ) {
      const slot = this.#first++ % KEPT_REPLIES;
      this.#bytes -= this.#ring[slot]?.length ?? 0;
      this.#ring[slot] = undefined;
    }
    if (!continues) this.#first = position;
    this.#ring[position % KEPT_REPLIES] = reply;
    this.#bytes += reply.length;
    this.#end = position + 1;
  }

  /** As many as fit in one message, or none while the last answer may still be on its way. The peer asks again. */
  answer(peer: string, positions: readonly number[], now: number): PositionedReply[] {
    const found: PositionedReply[] = [];
    if (now < (this.#busyUntil.get(peer) ?? 0)) return found;
    let bytes = 0;
    for (const position of positions) {
      const reply = position >= this.#first && position < this.#end ? this.#ring[position % KEPT_REPLIES] : undefined;
      if (reply === undefined || bytes > ANSWER_BYTES) continue;
      found.push({ position, reply });
      bytes += reply.length;
    }
    this.#busyUntil.set(peer, now + Math.floor(bytes / LINK_BYTES_PER_MS));
    return found;
  }
}
