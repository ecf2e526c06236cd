import { present } from "../../base/errors.js";
import {
  type Header,
  type LayerContext,
  type LayerInstance,
  type LowestContext,
  type LowestInstance,
  type NamedLayer,
  type Packet,
  weightOf,
} from "../layer.js";
import { HoldBack } from "./fifo.js";

interface Stamped {
  readonly time: number;
  /** Breaks ties. A site's number would not do, since it differs from group to group. */
  readonly origin: number;
  readonly packet: Packet;
  readonly layer: Total;
}

/** What all the `total` groups of one site share: a logical clock, and one queue in the order of its times. */
class Timeline {
  clock = 0;
  /** The time of the latest message that has been queued. */
  latest = 0;
  readonly open = new Set<Total>();
  /** Set whenever more might be released. */
  moved = false;
  readonly #queue: Stamped[] = [];

  constructor(readonly origin: number) {}

  add(message: Stamped): void {
    this.#queue.push(message);
    this.latest = Math.max(this.latest, message.time);
  }

  /** Delivers the messages that no site of any group can still precede. */
  release(): void {
    if (!this.moved) return;
    this.moved = false;
    let horizon = Number.POSITIVE_INFINITY;
    for (const layer of this.open) horizon = Math.min(horizon, ...layer.heard);
    this.#queue.sort((a, b) => a.time - b.time || a.origin - b.origin);
    const count = this.#queue.findLastIndex(({ time }) => time <= horizon) + 1;
    for (const { layer, packet } of this.#queue.splice(0, count)) layer.deliver(packet);
  }
}

/** The header is the packet's number, its time, the time that every site is asked to pass, and for a message its origin. */
class Total implements LayerInstance {
  /** The time of each site's last packet. */
  readonly heard: number[];
  readonly #held: HoldBack;
  readonly #postponed: Packet[] = [];
  #queuedBytes = 0;
  #sent = 0;
  #announced = 0;
  /** Starts above `#announced`, so that a view opens with a null message from every site. */
  #asked = 1;

  constructor(
    private readonly context: LayerContext,
    private readonly timeline: Timeline,
  ) {
    this.heard = new Array(context.sites).fill(0);
    this.#held = new HoldBack(context.sites);
    timeline.open.add(this);
  }

  /** Until then, a message could get a time that a new site has already passed in another group. */
  get #started(): boolean {
    return !this.heard.includes(0);
  }

  down(packet: Packet): void {
    if (!this.#started) return void this.#postponed.push(packet);
    const header = this.#stamp(this.timeline.clock + 1);
    this.context.down(packet, [...header, this.timeline.origin]);
  }

  up(packet: Packet, header: Header): void {
    const { timeline } = this;
    this.#held.add(present(header[0], "a number"), packet, header);
    for (let next = this.#held.take(packet.site); next; next = this.#held.take(packet.site)) {
      const [, time = 0, asked = 0, origin] = next.header;
      this.heard[packet.site] = time;
      this.#asked = Math.max(this.#asked, asked);
      timeline.clock = Math.max(timeline.clock, time);
      timeline.moved = true;
      if (origin === undefined) continue;
      this.#queuedBytes += weightOf(next.packet);
      timeline.add({ time, origin, packet: next.packet, layer: this });
    }
  }

  /** Null messages go out when a message waits for them, here or in an overlapping group, and never while idle. */
  step(): void {
    const { latest } = this.timeline;
    if (this.#started) for (const packet of this.#postponed.splice(0)) this.down(packet);
    if (this.#announced < this.#asked || this.#asked < latest) this.context.signal(this.#stamp(latest));
    this.timeline.release();
  }

  deliver(packet: Packet): void {
    this.#queuedBytes -= weightOf(packet);
    this.context.up(packet);
  }

  backlog(): number {
    const starting = !this.#started && this.timeline.open.has(this);
    return starting ? Number.POSITIVE_INFINITY : this.#queuedBytes + this.#held.bytes;
  }

  close(): void {
    this.#held.clear();
    this.timeline.open.delete(this);
    this.timeline.moved = true;
  }

  #stamp(ask: number): Header {
    this.#announced = ++this.timeline.clock;
    this.#asked = Math.max(this.#asked, ask);
    return [++this.#sent, this.#announced, ask];
  }
}

/** Newtop's symmetric protocol, for all the groups of one site. No two sites may have the same `origin`. */
export function total(origin: number): NamedLayer {
  const timeline = new Timeline(origin);
  return { name: "total", needs: ["reliable"], offers: ["fifo"], create: (context) => new Total(context, timeline) };
}

/** Total order by E-GAF: messages travel in the log, which keeps each site's in the order of sending. */
export const atomic: NamedLayer = {
  name: "atomic",
  offers: ["reliable", "fifo", "causal"],
  create(context: LowestContext): LowestInstance {
    let undecidedBytes = 0;
    let closed = false;
    return {
      down(packet) {
        undecidedBytes += weightOf(packet);
        context.order(packet, []);
      },
      up(packet) {
        if (packet.site === context.self) undecidedBytes -= weightOf(packet);
        context.up(packet);
      },
      backlog: () => (closed ? 0 : undecidedBytes),
      close() {
        closed = true;
      },
    };
  },
};
