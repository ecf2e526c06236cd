import { Writable } from "node:stream";
import { Metadata, type sendUnaryData } from "@grpc/grpc-js";
import { Code, type Header } from "../wire/call.js";
import { toHeaders, toMetadata } from "../wire/metadata.js";

// grpc-js hands metadata and details to Node from callbacks of its own, where an exception ends the process, and a
// block that is too large ends the connection. So nothing reaches grpc-js but through here.

/** Node sends at most 64 KiB of headers at once. The rest is for the transport's own. */
const BLOCK_BYTES = 63 * 1024;
/** What HTTP/2 reserves for the encoding of each header. */
const HEADER_BYTES = 12;
const SHORT_DETAILS_LENGTH = 4096;
const MAX_CODE = 2 ** 31 - 1;

export interface Status {
  readonly code: number;
  readonly details: string;
  readonly metadata: Metadata;
}

export function unsendable(cause: string): Omit<Status, "metadata"> {
  return { code: Code.internal, details: `the reply cannot be sent: ${cause}` };
}

const TOO_LARGE = unsendable(`its metadata is larger than ${BLOCK_BYTES} bytes`);

function blockBytes(metadata: Metadata): number {
  let bytes = 0;
  for (const { key, value } of toHeaders(metadata)) {
    bytes += HEADER_BYTES + key.length + Math.ceil(key.endsWith("-bin") ? (value.length * 4) / 3 + 2 : value.length);
  }
  return bytes;
}

/** The status, with details that fit; or a failure, if its metadata cannot. */
export function sendableStatus(code: number, details: string, metadata: Metadata): Status {
  const room = BLOCK_BYTES - blockBytes(metadata);
  for (const length of [BLOCK_BYTES, SHORT_DETAILS_LENGTH]) {
    // The round trip mends half of a surrogate pair, which encodeURI throws on.
    const text = Buffer.from(details.slice(0, length)).toString();
    if (encodeURI(text).length <= room) return { code, details: text, metadata };
  }
  return { ...TOO_LARGE, metadata: new Metadata() };
}

/** The failure that takes the place of a reply with these headers, if they cannot be sent. */
export function refuseHeaders(headers: Metadata): Status | undefined {
  return blockBytes(headers) > BLOCK_BYTES ? { ...TOO_LARGE, metadata: new Metadata() } : undefined;
}

/** The service may have its own copy of grpc-js, so `instanceof` would not do. */
function headersIn(given: unknown): Header[] {
  const metadata = given as Metadata | undefined;
  return typeof metadata?.getMap === "function" ? toHeaders(metadata) : [];
}

/** Reads an error as grpc-js does, whatever it is. */
export function statusOfError(error: unknown, trailers?: unknown): Status {
  const fields = typeof error === "object" && error !== null ? error : { message: String(error) };
  const { code, details, message, metadata } = fields as Partial<Record<keyof Status | "message", unknown>>;
  const coded = Number.isInteger(code);
  const text = [coded && details, message].find((each) => typeof each === "string") ?? "Unknown Error";
  const known = coded && Number(code) >= 0 && Number(code) <= MAX_CODE;
  return sendableStatus(known ? Number(code) : Code.unknown, text, toMetadata(headersIn(trailers ?? metadata)));
}

interface Answerable extends NodeJS.EventEmitter {
  sendMetadata(metadata: Metadata): void;
}

/** Makes a call safe for a handler that answers it directly. Returns the callback to give that handler. */
export function safeguard(call: Answerable, callback?: sendUnaryData<unknown>): sendUnaryData<unknown> | undefined {
  const [emit, sendMetadata] = [call.emit.bind(call), call.sendMetadata.bind(call)];
  let answered = false;
  const answer: sendUnaryData<unknown> = (error, reply, trailers) => {
    if (answered) return;
    answered = true;
    const status = error ? statusOfError(error, trailers) : success(trailers);
    callback?.(error || status.code !== Code.ok ? status : null, reply, status.metadata);
  };
  const fail = (status: Omit<Status, "metadata">): unknown => (callback ? answer(status) : call.emit("error", status));

  call.emit = (event: string | symbol, ...values: unknown[]) =>
    event === "error" ? emit(event, asError(values[0])) : emit(event, ...values);
  call.sendMetadata = (given) => {
    const headers = toMetadata(headersIn(given));
    const refused = refuseHeaders(headers);
    if (refused) fail(refused);
    else sendMetadata(headers);
  };
  if (callback === undefined && call instanceof Writable) safeguardStream(call, fail);
  return callback && answer;
}

function safeguardStream(stream: Writable, fail: (status: Omit<Status, "metadata">) => void): void {
  const [write, end] = [stream.write.bind(stream), stream.end.bind(stream)];
  stream.write = (...values: unknown[]) => {
    // After a failure the handler may go on writing, and Node's complaint must not take that failure's place.
    if (stream.writableEnded) return false;
    if (values[0] !== null) return Reflect.apply(write, undefined, values);
    fail(unsendable("a message is null"));
    return false;
  };
  stream.end = (trailers?: unknown) => {
    if (!trailers) return end();
    const status = success(trailers);
    if (status.code === Code.ok) return end(status.metadata);
    fail(status);
    return stream;
  };
}

function success(trailers: unknown): Status {
  return sendableStatus(Code.ok, "", toMetadata(headersIn(trailers)));
}

/** The handler's own listeners hear of it too. */
function asError(error: unknown): Error {
  const status = statusOfError(error);
  return Object.assign(new Error(status.details, { cause: error }), status);
}
