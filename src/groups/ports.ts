import { bytes, type Codec, list, struct, text, uint } from "../base/codec.js";
import type { GroupError } from "./errors.js";
import type { NamedLayer, Packet } from "./layer.js";
import type { GroupChange, GroupRecord } from "./table.js";

/** A group after one change. `serial` is that change's position in History, so it orders the views of all groups. */
export interface View extends GroupRecord {
  readonly serial: number;
}

export type GroupEvent =
  | { readonly type: "view"; readonly id: number; readonly members: readonly string[] }
  | { readonly type: "message"; readonly from: string; readonly data: Buffer };

/** A member, as the site that it joined through sees it. */
export interface Receiver {
  /** It has so much left to read that the senders should wait. */
  readonly behind: boolean;
  deliver(event: GroupEvent): void;
  /** Without an error, it has left as it asked to, and has missed nothing. */
  end(error?: GroupError): void;
}

/** Everything that a site needs from the world. */
export interface SiteHost {
  /** Throws when the layers cannot be stacked. */
  layers(stack: readonly string[]): readonly NamedLayer[];
  /** May lose, repeat or delay it. */
  send(site: string, envelope: Envelope): void;
  /** Every site gets what is ordered once, in one order, which keeps the order of each site's own. */
  order(envelope: Envelope): void;
  /** Called again and again, until a view shows the change. */
  propose(change: GroupChange): void;
  /** May be wrong. That costs the site's members their places, and no guarantee. */
  isDown(site: string): boolean;
}

/** Names this format on the links and in the log. A change needs a new number. */
export const CHANNEL = "groups/1";

/** What one site sends at one time about one view. */
export interface Envelope {
  readonly serial: number;
  readonly from: number;
  readonly packets: readonly Packet[];
  /** Flow control, on links only: "I have sent this many bytes", and "go on from that many". 0 says nothing. */
  readonly ask: number;
  readonly grant: number;
  /** In the log only: the view's sites, since a site may read this before it has learnt of the view. */
  readonly to: readonly string[];
  /** In the log only: the sites that the view no longer waits for. The sender names itself after its last packet. */
  readonly finished: readonly number[];
}

export const envelopeCodec: Codec<Envelope> = struct<Envelope>({
  serial: uint,
  from: uint,
  packets: list(struct<Packet>({ site: uint, from: text, data: bytes, headers: list(list(uint)) })),
  ask: uint,
  grant: uint,
  to: list(text),
  finished: list(uint),
});
