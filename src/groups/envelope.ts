import { bytes, type Codec, list, struct, text, uint } from "../base/codec.js";
import type { Packet } from "./layer.js";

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
