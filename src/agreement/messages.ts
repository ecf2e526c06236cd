import { bool, type Codec, list, optional, struct, text, uint, union } from "../base/codec.js";

/**
 * On every message. A replica's round is never below the round that chose one of its decisions, so whoever accepted
 * instance `decided` in a round no lower than `round` holds the chosen value.
 */
export interface Progress {
  readonly round: number;
  readonly decided: number;
}

/** The estimate and timestamp of Chandra and Toueg, for the instance after the last decided one. */
export interface Accepted<Value> {
  readonly round: number;
  readonly value: Value;
}

export type Body<Estimate, Value> =
  | { readonly type: "estimate"; readonly estimate: Estimate }
  /** A new coordinator asks what may have been decided, and `promise` tells it. */
  | { readonly type: "collect" }
  | { readonly type: "promise"; readonly accepted: Accepted<Value> | undefined }
  /** For instance `decided + 1`. It leaves once the coordinator has stored it, so it is that replica's vote too. */
  | { readonly type: "newEstimate"; readonly value: Value }
  | { readonly type: "vote"; readonly instance: number; readonly ack: boolean }
  /** `decided` says it all. */
  | { readonly type: "decision" }
  | { readonly type: "fetch" }
  | { readonly type: "decisions"; readonly first: number; readonly values: readonly Value[] }
  /** A `newEstimate` that leaves while the coordinator is still storing it, and so is nobody's vote. */
  | { readonly type: "offer"; readonly value: Value };

export interface Message<Estimate, Value> extends Progress {
  readonly body: Body<Estimate, Value>;
}

/** What a replica says of itself in each heartbeat. */
export interface Status extends Progress {
  /** The last instance that it has accepted or decided. */
  readonly logged: number;
  /** The first instance that its log still holds. */
  readonly oldest: number;
  /** Its memory can be trusted, so its votes count. */
  readonly voting: boolean;
  /** It is able and willing to coordinate. */
  readonly fit: boolean;
  /** It has given up on the coordinator of its round, which may be itself. */
  readonly discontent: boolean;
  /** It has waited too long for a decision. */
  readonly stalled: boolean;
  /** While its log is empty: the group that it would found. */
  readonly founders: string;
}

/** What the sender of a heartbeat knows of the receiver. */
export interface Echo {
  readonly heard: boolean;
  readonly round: number;
  readonly logged: number;
}

/** What must be on disk before any later output leaves. */
export type StoreRecord<Value> =
  | { readonly type: "round"; readonly round: number }
  | { readonly type: "trusted"; readonly trusted: boolean }
  /** Implies that every earlier instance is decided. */
  | { readonly type: "accepted"; readonly instance: number; readonly round: number; readonly value: Value }
  | { readonly type: "decided"; readonly instance: number; readonly value: Value };

/** What those records add up to at a start. */
export interface Stored<Value> extends Progress {
  readonly accepted: Accepted<Value> | undefined;
  readonly trusted: boolean;
}

export function messageCodec<Estimate, Value>(
  estimate: Codec<Estimate>,
  value: Codec<Value>,
): Codec<Message<Estimate, Value>> {
  const body = union<Body<Estimate, Value>>({
    estimate: { estimate },
    collect: {},
    promise: { accepted: optional(struct<Accepted<Value>>({ round: uint, value })) },
    newEstimate: { value },
    vote: { instance: uint, ack: bool },
    decision: {},
    fetch: {},
    decisions: { first: uint, values: list(value) },
    offer: { value },
  });
  return struct<Message<Estimate, Value>>({ round: uint, decided: uint, body });
}

export const statusCodec: Codec<Status> = struct<Status>({
  round: uint,
  decided: uint,
  logged: uint,
  oldest: uint,
  voting: bool,
  fit: bool,
  discontent: bool,
  stalled: bool,
  founders: text,
});

export const echoCodec: Codec<Echo> = struct<Echo>({ heard: bool, round: uint, logged: uint });
