import { present } from "../../base/errors.js";
import {
  type Header,
  type LowestContext,
  type LowestInstance,
  type NamedLayer,
  type Packet,
  weightOf,
} from "../layer.js";

/** An acknowledgement waits this long, or for this much, for a message to carry it. */
const ACK_MS = 20;
const ACK_BYTES = 128 * 1024;
const MIN_PATIENCE_MS = 40;
const MAX_PATIENCE_MS = 640;
const MAX_GAPS = 32;

/** Tells when a count has stood still for too long, and waits twice as long each time. */
class Patience {
  #count = -1;
  #waitMs = 0;
  #endsAt = 0;

  /** `count` is undefined while nothing is awaited. */
  runsOut(count: number | undefined, nowMs: number): boolean {
    const stuck = count === this.#count;
    if (stuck && nowMs < this.#endsAt) return false;
    this.#count = count ?? -1;
    this.#waitMs = stuck ? Math.min(2 * this.#waitMs, MAX_PATIENCE_MS) : MIN_PATIENCE_MS;
    this.#endsAt = nowMs + this.#waitMs;
    return stuck;
  }
}

/** One site's packets, as this site knows them. */
class Source {
  /** Those that are here, and that some site may still lack. */
  readonly kept = new Map<number, Packet>();
  /** How many each site has without a gap. */
  readonly acknowledged: number[];
  readonly repair = new Patience();
  readonly probe = new Patience();
  complete = 0;
  known = 0;
  stable = 0;

  constructor(sites: number) {
    this.acknowledged = new Array(sites).fill(0);
  }

  /** The first and last number of each run that is missing. */
  gaps(): [number, number][] {
    const gaps: [number, number][] = [];
    for (let number = this.complete + 1; number <= this.known && gaps.length < MAX_GAPS; number++) {
      if (this.kept.has(number)) continue;
      const last = gaps.at(-1);
      if (last?.[1] === number - 1) last[1] = number;
      else gaps.push([number, number]);
    }
    return gaps;
  }
}

/**
 * After Trans. The header is the packet's number (0 in a signal), whether an answer is wanted, an acknowledgement for
 * each site, and then negative ones as site, first, last. A retransmission has the number alone.
 */
class Reliable implements LowestInstance {
  readonly #sources: Source[];
  #sent = 0;
  #keptBytes = 0;
  #owedBytes = 0;
  #ackAt = Number.POSITIVE_INFINITY;

  constructor(private readonly context: LowestContext) {
    this.#sources = Array.from({ length: context.sites }, () => new Source(context.sites));
  }

  down(packet: Packet): void {
    this.context.down(packet, this.#header(++this.#sent, false));
  }

  up(packet: Packet, header: Header): void {
    if (header.length > 1 && packet.site !== this.context.self) this.#readAcknowledgements(packet.site, header);
    const [number = 0] = header;
    const source = present(this.#sources[packet.site], "a site");
    if (number <= source.complete || source.kept.has(number)) return;
    source.kept.set(number, packet);
    source.known = Math.max(source.known, number);
    while (source.kept.has(source.complete + 1)) source.complete++;
    this.#keptBytes += weightOf(packet);
    if (packet.site !== this.context.self) this.#owedBytes += weightOf(packet);
    this.context.up(packet);
  }

  step(nowMs: number): void {
    let wantsAnswer = false;
    for (const source of this.#sources) {
      this.#discardStable(source);
      // The loss of a last message, or of its acknowledgement, leaves no gap that anyone could notice.
      if (source.probe.runsOut(source.kept.size > 0 ? source.stable : undefined, nowMs)) wantsAnswer = true;
    }
    if (this.#owedBytes > 0) this.#ackAt = Math.min(this.#ackAt, nowMs + ACK_MS);
    const missing = this.#missing(nowMs);
    if (wantsAnswer || missing.length > 0 || nowMs >= this.#ackAt || this.#owedBytes >= ACK_BYTES) {
      this.context.signal([...this.#header(0, wantsAnswer), ...missing]);
    }
  }

  backlog(): number {
    return this.#keptBytes;
  }

  /** What is stable is everywhere. The rest goes through the log, so all who survive the view get the same. */
  flush(): void {
    for (const source of this.#sources) {
      this.#discardStable(source);
      for (const [number, packet] of source.kept) this.context.order(packet, [number]);
    }
  }

  close(): void {
    for (const source of this.#sources) source.kept.clear();
    this.#keptBytes = 0;
  }

  #header(number: number, wantsAnswer: boolean): Header {
    this.#owedBytes = 0;
    this.#ackAt = Number.POSITIVE_INFINITY;
    const header = [number, Number(wantsAnswer)];
    for (const source of this.#sources) header.push(source.complete);
    return header;
  }

  /** A gap is reported only once it has lasted: the packet is usually just behind the news of it. */
  #missing(nowMs: number): number[] {
    return this.#sources.flatMap((source, site) => {
      const overdue = source.repair.runsOut(source.known > source.complete ? source.complete : undefined, nowMs);
      return overdue ? source.gaps().flatMap((gap) => [site, ...gap]) : [];
    });
  }

  #readAcknowledgements(from: number, header: Header): void {
    if (header[1] === 1) this.#ackAt = 0;
    let at = 2;
    for (const source of this.#sources) {
      const count = header[at++] ?? 0;
      source.acknowledged[from] = Math.max(source.acknowledged[from] ?? 0, count);
      source.known = Math.max(source.known, count);
    }
    for (; at < header.length; at += 3) {
      const [site = 0, first = 0, last = 0] = header.slice(at, at + 3);
      for (const [number, packet] of this.#sources[site]?.kept ?? []) {
        if (number >= first && number <= last) this.context.sendTo(from, packet, [number]);
      }
    }
  }

  #discardStable(source: Source): void {
    if (source.kept.size === 0) return;
    source.acknowledged[this.context.self] = source.complete;
    for (const stable = Math.min(...source.acknowledged); source.stable < stable; ) {
      this.#keptBytes -= weightOf(present(source.kept.get(++source.stable), "a packet that every site has"));
      source.kept.delete(source.stable);
    }
  }
}

/** Every member gets every message once, in any order. Any site that holds a packet sends it again on request. */
export const reliable: NamedLayer = { name: "reliable", create: (context) => new Reliable(context) };
