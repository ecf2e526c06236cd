import { bytes, type Codec, list, optional, Reader, repeating, struct, text, uint } from "../base/codec.js";

/** One metadata value. A text value is kept as its Latin-1 bytes; keys that end in -bin are binary. */
export interface Header {
  readonly key: string;
  readonly value: Buffer;
}

/** What a caller asked for. Between the entry replica and the executor it travels as opaque bytes. */
export interface Call {
  /** A gRPC path such as /shop.Shop/Checkout, or the name of a system method. */
  readonly method: string;
  /** Empty when the caller gave none; such a call leaves nothing in the reply table. */
  readonly requestId: string;
  /** A position that was stable before the first attempt left, so any earlier run of this call lies after it. */
  readonly floor: number | undefined;
  readonly metadata: readonly Header[];
  /** One message, or all of a client stream. */
  readonly messages: readonly Buffer[];
}

/** What the caller gets: everything that gRPC can carry back. */
export interface Outcome {
  readonly code: number;
  readonly details: string;
  readonly headers: readonly Header[];
  readonly trailers: readonly Header[];
  readonly messages: readonly Buffer[];
  /** What the handler logged, as lines of JSON. It stays on its replica, and is no part of a reply. */
  readonly log?: readonly string[];
}

/** An outcome with the place and priority of the run that produced it. */
export interface Reply {
  readonly position: number;
  readonly priority: number;
  readonly outcome: Outcome;
}

const method = repeating(text);
export const headersCodec = list(struct<Header>({ key: text, value: bytes }));

export const callCodec: Codec<Call> = struct<Call>({
  method,
  requestId: text,
  floor: optional(uint),
  metadata: headersCodec,
  messages: list(bytes),
});

/** The method of an encoded Call, without decoding the rest. */
export function methodOf(body: Buffer): string {
  return method.read(new Reader(body));
}

const outcomeFields = {
  code: uint,
  details: text,
  headers: headersCodec,
  trailers: headersCodec,
  messages: list(bytes),
};
export const outcomeCodec: Codec<Outcome> = struct<Omit<Outcome, "log">>(outcomeFields);
/** Between the processes of one replica. */
export const loggedOutcomeCodec = struct<Outcome>({ ...outcomeFields, log: optional(list(text)) });

export const replyCodec: Codec<Reply> = struct<Reply>({ position: uint, priority: uint, outcome: outcomeCodec });

/** The gRPC status codes that replicas produce themselves, so that the core needs no gRPC import. */
export const Code = {
  ok: 0,
  cancelled: 1,
  unknown: 2,
  invalidArgument: 3,
  deadlineExceeded: 4,
  notFound: 5,
  alreadyExists: 6,
  permissionDenied: 7,
  resourceExhausted: 8,
  failedPrecondition: 9,
  aborted: 10,
  unimplemented: 12,
  internal: 13,
  unavailable: 14,
} as const;

/**
 * The trailer that marks a status as ours rather than a handler's.
 * "not-run": this attempt had no effect. "unknown": it may have run, or may still run.
 * "forgotten": this attempt had no effect, and the reply table no longer says whether an earlier one had.
 */
export const FATE_TRAILER = "eropsar-outcome";
export type Fate = "not-run" | "unknown" | "forgotten";

export function success(...messages: Buffer[]): Outcome {
  return { code: Code.ok, details: "", headers: [], trailers: [], messages };
}

export function failure(code: number, details: string, trailers: readonly Header[] = []): Outcome {
  return { code, details, headers: [], trailers, messages: [] };
}

export function refusal(code: number, details: string, fate: Fate, trailers: readonly Header[] = []): Outcome {
  return failure(code, details, [{ key: FATE_TRAILER, value: Buffer.from(fate) }, ...trailers]);
}

/** The reply of a call that got no place in History. */
export function unplaced(outcome: Outcome, priority = 0): Reply {
  return { position: 0, priority, outcome };
}

/** System methods are ours: migrations, the priority table, digests. No gRPC path starts like this. */
export function isSystemMethod(method: string): boolean {
  return method.startsWith("eropsar:");
}

export const MIGRATE = "eropsar:migrate";
export const DIGEST = "eropsar:digest";

/** A system method whose name starts so is committed when any other request would be, and not at once. */
export const LAZY_SYSTEM_PREFIX = "eropsar:lazy:";

export function commitsAtOnce(method: string): boolean {
  return isSystemMethod(method) && !method.startsWith(LAZY_SYSTEM_PREFIX);
}

export function reusedId(requestId: string): Outcome {
  const details = `request id ${JSON.stringify(requestId)} was already used for a different call`;
  return refusal(Code.invalidArgument, details, "not-run");
}
