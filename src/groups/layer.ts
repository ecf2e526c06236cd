/** What one layer tells its peers about one packet: whole numbers from 0 to 2^53 - 1. */
export type Header = readonly number[];

/** A message on its way through a stack. To change one, copy it: `{ ...packet, data }`. */
export interface Packet {
  /** The number of the replica that it came from. */
  readonly site: number;
  /** The member that sent it. Empty in a layer's signal. */
  readonly from: string;
  readonly data: Buffer;
  /** Those of the layers above. */
  readonly headers: readonly Header[];
}

/** A layer's place. The sites of a view are the replicas that its members joined through, numbered from 0. */
export interface LayerContext {
  readonly self: number;
  readonly sites: number;
  /** Passes a packet toward the network. This layer gets it back in `up` at every site, its own included. */
  down(packet: Packet, header?: Header): void;
  /** Passes a packet toward the members. */
  up(packet: Packet): void;
  /** Sends a header to this layer at every site, in a packet that no member sees. */
  signal(header: Header): void;
}

/** One layer, at one site, for one view. It does no I/O, and reads no clock. */
export interface LayerInstance {
  /** Must pass the packet on, or drop it, before it returns. */
  down(packet: Packet): void;
  up(packet: Packet, header: Header): void;
  /** Called after each burst of packets, and at least every 25 ms. */
  step?(nowMs: number): void;
  /** The bytes that it holds back. Senders wait while there are many, and the next view until there are none. */
  backlog?(): number;
  /** The view is over: the layers below will pass up only what they hold. */
  close?(): void;
}

export interface Layer {
  /** What the layers below it must offer. */
  readonly needs?: readonly string[];
  /** What it offers besides its own name. */
  readonly offers?: readonly string[];
  create(context: LayerContext): LayerInstance;
}

/** The lowest layer also chooses its routes. */
export interface LowestContext extends LayerContext {
  /** Sends over the link to one site, which may lose, repeat or delay it. */
  sendTo(site: number, packet: Packet, header: Header): void;
  /** Sends through the log. Every site gets it before the view closes, or none does. */
  order(packet: Packet, header: Header): void;
}

export interface LowestInstance extends LayerInstance {
  /** The last chance to send in this view. From here on, only the log brings packets. */
  flush?(): void;
}

export interface NamedLayer extends Omit<Layer, "create"> {
  readonly name: string;
  create(context: LowestContext): LowestInstance;
}

/** What keeping a message costs, so that empty ones count too. */
export const weightOf = ({ data }: { readonly data: Buffer }): number => data.length + 128;
