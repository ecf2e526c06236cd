import {
  bool,
  bytes,
  type Codec,
  DecodeError,
  decode,
  encode,
  list,
  optional,
  struct,
  text,
  uint,
} from "../base/codec.js";
import { type Header, headersCodec, type Reply, replyCodec } from "./call.js";

export const CONNECT_PATH = "/eropsar.v1.Gateway/Connect";
export const PROTOCOL_VERSION = "1";
export const STATUS_EVERY_MS = 50;
/** A frame takes no more calls or replies once it is this large, and a larger call travels by itself. */
export const FRAME_BYTES = 64 * 1024;

/** What a client needs to know about the group. */
export interface GroupView {
  /** This replica is caught up and hears a coordinator with a majority. */
  readonly ready: boolean;
  /** A position that is stable. */
  readonly stable: number;
  readonly self: string;
  readonly coordinator: string | undefined;
  readonly replicas: readonly { readonly id: string; readonly address: string }[];
}

export interface BatchedCall {
  /** Names the call on this stream. */
  readonly tag: number;
  /** An index into the methods of the Hello. */
  readonly method: number;
  readonly clientId: string;
  readonly requestId: string;
  readonly floor: number;
  readonly timeoutMs: number;
  readonly metadata: readonly Header[];
  readonly messages: readonly Buffer[];
}

export interface ClientFrame {
  readonly calls: readonly BatchedCall[];
  readonly cancels: readonly number[];
}

export interface Hello {
  readonly cluster: string;
  /** False when calls must come one by one, so that the server's interceptors see each. */
  readonly batching: boolean;
  /** The paths of the replicated methods: those that are safe to retry. */
  readonly methods: readonly string[];
}

export interface BatchedReply {
  readonly tag: number;
  readonly reply: Reply;
}

export interface ServerFrame {
  /** In the first frame only. */
  readonly hello: Hello | undefined;
  readonly view: GroupView | undefined;
  readonly replies: readonly BatchedReply[];
}

/** Field 1 of a protocol buffer, of type bytes: `Frame.data` in gateway.proto. */
const DATA_FIELD = 0x0a;

function inFrameMessage<T>(inner: Codec<T>): Codec<T> {
  return {
    write(out, value) {
      uint.write(out, DATA_FIELD);
      bytes.write(out, encode(inner, value));
    },
    read(from) {
      if (uint.read(from) !== DATA_FIELD) throw new DecodeError("the message is not a frame");
      return decode(inner, bytes.read(from));
    },
  };
}

const batchedCall = struct<BatchedCall>({
  tag: uint,
  method: uint,
  clientId: text,
  requestId: text,
  floor: uint,
  timeoutMs: uint,
  metadata: headersCodec,
  messages: list(bytes),
});

const view = struct<GroupView>({
  ready: bool,
  stable: uint,
  self: text,
  coordinator: optional(text),
  replicas: list(struct({ id: text, address: text })),
});

export const clientFrameCodec: Codec<ClientFrame> = inFrameMessage(
  struct<ClientFrame>({ calls: list(batchedCall), cancels: list(uint) }),
);

export const serverFrameCodec: Codec<ServerFrame> = inFrameMessage(
  struct<ServerFrame>({
    hello: optional(struct<Hello>({ cluster: text, batching: bool, methods: list(text) })),
    view: optional(view),
    replies: list(struct<BatchedReply>({ tag: uint, reply: replyCodec })),
  }),
);

/** Takes from the front of `queue` what fills one frame. */
export function takeFrame<T>(queue: T[], bytesOf: (item: T) => number): T[] {
  let count = 0;
  for (let size = 0; count < queue.length && size < FRAME_BYTES; count++) size += bytesOf(queue[count] as T);
  return queue.splice(0, count);
}
