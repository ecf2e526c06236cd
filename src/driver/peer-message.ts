import { type Echo, echoCodec, type Message, messageCodec, type Status, statusCodec } from "../agreement/messages.js";
import { bytes, type Codec, list, optional, struct, text, uint, union } from "../base/codec.js";
import { decisionCodec, estimateCodec } from "../scheduling/codecs.js";
import type { Decision, Estimate } from "../scheduling/decision.js";

export interface Heartbeat {
  readonly type: "heartbeat";
  /** Only on the periodic ones; the others announce a change. */
  readonly sequence: number | undefined;
  readonly lineage: string;
  readonly status: Status;
  readonly echo: Echo;
}

export interface PositionedReply {
  readonly position: number;
  readonly reply: Buffer;
}

export type PeerMessage =
  | Heartbeat
  | { readonly type: "consensus"; readonly message: Message<Estimate, Decision> }
  | { readonly type: "wantReplies"; readonly positions: readonly number[] }
  | { readonly type: "replies"; readonly replies: readonly PositionedReply[] }
  /** How far does your log go? A read must see everything that a majority says. */
  | { readonly type: "probe"; readonly session: number; readonly number: number }
  | { readonly type: "probed"; readonly session: number; readonly number: number; readonly logged: number }
  | { readonly type: "replyDigests"; readonly first: number; readonly checksums: readonly number[] }
  | { readonly type: "stateDigest"; readonly position: number; readonly digest: string }
  /** For features that share the links. To the driver it is only a sign of life. */
  | { readonly type: "extension"; readonly channel: string; readonly data: Buffer };

export const peerMessageCodec: Codec<PeerMessage> = union<PeerMessage>({
  heartbeat: { sequence: optional(uint), lineage: text, status: statusCodec, echo: echoCodec },
  consensus: { message: messageCodec(estimateCodec, decisionCodec) },
  wantReplies: { positions: list(uint) },
  replies: { replies: list(struct<PositionedReply>({ position: uint, reply: bytes })) },
  probe: { session: uint, number: uint },
  probed: { session: uint, number: uint, logged: uint },
  replyDigests: { first: uint, checksums: list(uint) },
  stateDigest: { position: uint, digest: text },
  extension: { channel: text, data: bytes },
});
