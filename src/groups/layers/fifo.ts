import { present } from "../../base/errors.js";
import {
  type Header,
  type LayerContext,
  type LayerInstance,
  type NamedLayer,
  type Packet,
  weightOf,
} from "../layer.js";

interface Held {
  readonly packet: Packet;
  readonly header: Header;
}

/** Holds each site's packets until those with lower numbers have been taken. */
export class HoldBack {
  /** How many have been taken from each site. */
  readonly taken: number[];
  bytes = 0;
  readonly #held: Map<number, Held>[];

  constructor(sites: number) {
    this.taken = new Array(sites).fill(0);
    this.#held = this.taken.map(() => new Map());
  }

  add(number: number, packet: Packet, header: Header): void {
    this.#held[packet.site]?.set(number, { packet, header });
    this.bytes += weightOf(packet);
  }

  /** The site's next packet, if it is here and `ready`. */
  take(site: number, ready?: (header: Header) => boolean): Held | undefined {
    const number = present(this.taken[site], "a site") + 1;
    const next = this.#held[site]?.get(number);
    if (next === undefined || ready?.(next.header) === false) return undefined;
    this.#held[site]?.delete(number);
    this.taken[site] = number;
    this.bytes -= weightOf(next.packet);
    return next;
  }

  /** What is left when a view closes follows a packet that died with its sender. Every site drops the same. */
  clear(): void {
    for (const held of this.#held) held.clear();
    this.bytes = 0;
  }
}

/** Each sender's messages arrive in the order in which it sent them. The header is the packet's number. */
export const fifo: NamedLayer = {
  name: "fifo",
  needs: ["reliable"],
  create(context: LayerContext): LayerInstance {
    const held = new HoldBack(context.sites);
    let sent = 0;
    return {
      down: (packet) => context.down(packet, [++sent]),
      up(packet, header) {
        held.add(present(header[0], "a number"), packet, header);
        for (let next = held.take(packet.site); next; next = held.take(packet.site)) context.up(next.packet);
      },
      backlog: () => held.bytes,
      close: () => held.clear(),
    };
  },
};

/** A message arrives after all that its sender had sent or received. The header is a vector clock. */
export const causal: NamedLayer = {
  name: "causal",
  needs: ["reliable"],
  offers: ["fifo"],
  create(context: LayerContext): LayerInstance {
    const held = new HoldBack(context.sites);
    let sent = 0;

    function deliverFrom(site: number): boolean {
      const causesAreHere = (vector: Header): boolean =>
        held.taken.every((count, other) => other === site || count >= (vector[other] ?? 0));
      const next = held.take(site, causesAreHere);
      if (next) context.up(next.packet);
      return next !== undefined;
    }

    return {
      down: (packet) => context.down(packet, held.taken.with(context.self, ++sent)),
      up(packet, vector) {
        held.add(present(vector[packet.site], "the sender's count"), packet, vector);
        let delivered = deliverFrom(packet.site);
        while (delivered && held.bytes > 0) delivered = held.taken.some((_, site) => deliverFrom(site));
      },
      backlog: () => held.bytes,
      close: () => held.clear(),
    };
  },
};
