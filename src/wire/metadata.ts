import { constants } from "node:http2";
import { Metadata } from "@grpc/grpc-js";
import { FATE_TRAILER, type Header, type Reply } from "./call.js";

export const Key = {
  clientId: "eropsar-client-id",
  requestId: "eropsar-request-id",
  floor: "eropsar-floor",
  submit: "eropsar-submit",
  ticket: "eropsar-ticket",
  protocol: "eropsar-protocol",
  position: "eropsar-position",
  priority: "eropsar-priority",
  /** A response header: the stream may be opened again at another replica. */
  watch: "eropsar-watch",
  pushback: "grpc-retry-pushback-ms",
} as const;

/** Node refuses to send these, by throwing where nobody can catch it. */
const CONNECTION_KEYS = new Set(["connection", "http2-settings", "keep-alive", "proxy-connection", "te", "upgrade"]);
CONNECTION_KEYS.add("transfer-encoding");

/** The transport sets these itself. Passed on from another call, they would replace the status or break the stream. */
const TRANSPORT_KEYS = new Set([...CONNECTION_KEYS, "content-length", "content-type", "grpc-message", "grpc-status"]);

/** Node throws in the same way for a second value of many of HTTP's own keys, and does not say which. */
const HTTP_KEYS = new Set<unknown>(
  Object.entries(constants).flatMap(([name, key]) => (name.startsWith("HTTP2_HEADER_") ? [key] : [])),
);

const UNLOGGED_KEYS = new Set([
  ...CONNECTION_KEYS,
  ...["accept-encoding", "content-length", "content-type", "host", "user-agent"],
  ...["authorization", "cookie", "proxy-authorization", "x-api-key"],
  ...[Key.clientId, Key.requestId, Key.floor, Key.submit, Key.ticket],
]);

/** Whether a request header belongs in the log: not transport, not a credential, not already a field of the call. */
export function isLogged({ key }: Header): boolean {
  return key.startsWith("grpc-") ? key === "grpc-trace-bin" || key === "grpc-tags-bin" : !UNLOGGED_KEYS.has(key);
}

export function textHeader(key: string, value: string | number): Header {
  return { key, value: Buffer.from(String(value), "latin1") };
}

export function headerText(headers: readonly Header[], key: string): string | undefined {
  return headers.find((header) => header.key === key)?.value.toString("latin1");
}

export function metadataText(metadata: Metadata, key: string): string | undefined {
  return metadata.get(key)[0]?.toString();
}

export function toHeaders(metadata: Metadata): Header[] {
  const headers: Header[] = [];
  const entries = metadata.toJSON();
  for (const key in entries) {
    for (const value of entries[key] ?? []) {
      headers.push(typeof value === "string" ? textHeader(key, value) : { key, value });
    }
  }
  return headers;
}

/** Node's HTTP/2 joins the text values of one key when it receives them. What comes in a batch must look the same. */
export function joinRepeats(headers: readonly Header[], joins = (_key: string) => true): readonly Header[] {
  if (headers.length < 2) return headers;
  const joined: Header[] = [];
  for (const header of headers) {
    const { key, value } = header;
    const apart = key.endsWith("-bin") || key === "set-cookie" || !joins(key);
    const index = apart ? -1 : joined.findIndex((other) => other.key === key);
    const earlier = joined[index];
    if (earlier === undefined) joined.push(header);
    else
      joined[index] = {
        key,
        value: Buffer.concat([earlier.value, Buffer.from(key === "cookie" ? "; " : ", "), value]),
      };
  }
  return joined;
}

const LEGAL_KEY = /^[0-9a-z_.-]+$/;
const LEGAL_TEXT = /^[ -~]*$/;

/** Whether gRPC could have carried this header. */
export function isLegal({ key, value }: Header): boolean {
  return LEGAL_KEY.test(key) && (key.endsWith("-bin") || LEGAL_TEXT.test(value.toString("latin1")));
}

export function isLegalText(text: string): boolean {
  return LEGAL_TEXT.test(text);
}

/** Leaves out what gRPC cannot carry. Node can send whatever this returns. `Class` is for another grpc-js. */
export function toMetadata(headers: readonly Header[], Class = Metadata): Metadata {
  const metadata = new Class();
  const legal = headers.filter((header) => isLegal(header) && !TRANSPORT_KEYS.has(header.key));
  for (const header of joinRepeats(legal, (key) => HTTP_KEYS.has(key))) {
    metadata.add(header.key, header.key.endsWith("-bin") ? header.value : header.value.toString("latin1"));
  }
  return metadata;
}

/** The handler's trailers and ours. A refusal that got no place in History has no position. */
export function trailersOf({ position, priority, outcome }: Reply, Class = Metadata): Metadata {
  const trailers = toMetadata(outcome.trailers, Class);
  if (priority > 0 && (position > 0 || headerText(outcome.trailers, FATE_TRAILER) === undefined)) {
    trailers.set(Key.position, String(position));
    trailers.set(Key.priority, String(priority));
  }
  return trailers;
}

export function parseWholeNumber(text: string | undefined): number | undefined {
  return text !== undefined && /^\d{1,15}$/.test(text) ? Number(text) : undefined;
}
