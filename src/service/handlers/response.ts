import type { Metadata } from "@grpc/grpc-js";
import { messageOf } from "../../base/errors.js";
import { LIMITS } from "../../base/limits.js";
import { currentRun } from "../../state/run.js";
import { Code, FATE_TRAILER, failure, type Header, type Outcome } from "../../wire/call.js";

const NONE: readonly Header[] = [];
const MAX_DETAILS_LENGTH = 4096;
const MAX_CODE = 2 ** 31 - 1;
const FRAME_BYTES = 5;
/** A handler that passes on the status of a call of its own must not speak for this replica. */
const OUR_KEYS = new Set([FATE_TRAILER, "eropsar-position", "eropsar-priority"]);

/** What grpc-js reads from a handler's error. */
interface StatusLike {
  readonly code?: unknown;
  readonly details?: unknown;
  readonly message?: unknown;
  readonly metadata?: Metadata;
}

function headersOf(metadata: Metadata | undefined): readonly Header[] {
  // The service may have its own copy of grpc-js, so `instanceof` would not do.
  if (typeof metadata?.getMap !== "function") return NONE;
  return Object.keys(metadata.getMap()).flatMap((key) =>
    metadata.get(key).map((value) => ({ key, value: Buffer.from(value as string, "latin1") })),
  );
}

function sizeOf(headers: readonly Header[]): number {
  let bytes = 0;
  for (const { key, value } of headers) bytes += key.length + value.length;
  return bytes;
}

/** The outcome within the limits that every reply must keep. */
export function bounded(outcome: Outcome): Outcome {
  const { code, details, headers, trailers, messages } = outcome;
  let bytes = -FRAME_BYTES;
  for (const message of messages) bytes += FRAME_BYTES + message.length;
  if (bytes > LIMITS.replyBytes) return tooLarge("the reply", LIMITS.replyBytes);
  if (headers.length + trailers.length + details.length === 0) return outcome;
  if (Math.max(sizeOf(headers), sizeOf(trailers)) > LIMITS.metadataBytes) {
    return tooLarge("the reply's metadata", LIMITS.metadataBytes);
  }
  const theirs = trailers.filter(({ key }) => !OUR_KEYS.has(key));
  return { code, details: details.slice(0, MAX_DETAILS_LENGTH), headers, trailers: theirs, messages };
}

function tooLarge(what: string, limitBytes: number): Outcome {
  return failure(Code.resourceExhausted, `${what} is larger than the limit of ${limitBytes} bytes`);
}

export function hasStatusCode(error: unknown): boolean {
  return Number.isInteger((error as StatusLike | undefined)?.code);
}

/** A table that is missing for a handler which never touched `db` is missing from some other database. */
function explained(details: string): string {
  if (!details.includes("no such table") || currentRun()?.usedDatabase !== false) return details;
  return `${details} (the handler uses a connection of its own; give Knex, TypeORM or Drizzle the db that services() gets: docs/guides/orms.md)`;
}

/** Collects what a handler sends. */
export class Response {
  #headers: readonly Header[] | undefined;
  readonly #messages: Buffer[] = [];
  #bytes = -FRAME_BYTES;

  constructor(private readonly serialize: (message: unknown) => Buffer) {}

  /** As in grpc-js, only the first headers count, and none after a message. */
  sendHeaders(metadata: Metadata): void {
    this.#headers ??= headersOf(metadata);
  }

  /** Returns the outcome of the call if the message cannot be sent. */
  add(message: unknown): Outcome | undefined {
    this.#headers ??= NONE;
    try {
      const data = this.serialize(message);
      this.#bytes += FRAME_BYTES + data.length;
      if (this.#bytes > LIMITS.replyBytes) return tooLarge("the reply", LIMITS.replyBytes);
      this.#messages.push(data);
      return undefined;
    } catch (error) {
      return this.failed({ code: Code.internal, details: `Error serializing response: ${messageOf(error)}` });
    }
  }

  succeeded(trailers?: Metadata): Outcome {
    return this.#outcome(Code.ok, "", trailers);
  }

  /** Reads `error` as grpc-js does. */
  failed(error: unknown, trailers?: Metadata): Outcome {
    const status: StatusLike = typeof error === "object" && error !== null ? error : { message: error };
    const coded = hasStatusCode(status);
    const details = coded && typeof status.details === "string" ? status.details : (status.message ?? "Unknown Error");
    const code =
      coded && Number(status.code) > 0 && Number(status.code) <= MAX_CODE ? Number(status.code) : Code.unknown;
    return this.#outcome(code, explained(String(details)), trailers ?? status.metadata);
  }

  #outcome(code: number, details: string, trailers: Metadata | undefined): Outcome {
    const headers = this.#headers ?? NONE;
    return bounded({ code, details, headers, trailers: headersOf(trailers), messages: this.#messages.slice() });
  }
}
