import { LIMITS } from "../base/limits.js";
import { Code, type Header, type Outcome, refusal } from "./call.js";

/** gRPC's own framing. Counting it between messages bounds a stream of empty ones. */
export const MESSAGE_GAP_BYTES = 5;
/** What HTTP/2 counts for each header beside its name and value. */
const HEADER_OVERHEAD_BYTES = 32;

export function messagesBytes(messages: readonly Buffer[]): number {
  let total = 0;
  for (const message of messages) total += message.length + MESSAGE_GAP_BYTES;
  return Math.max(total - MESSAGE_GAP_BYTES, 0);
}

export function headersBytes(headers: readonly Header[]): number {
  let total = 0;
  for (const { key, value } of headers) total += key.length + value.length + HEADER_OVERHEAD_BYTES;
  return total;
}

/** The refusal of a call that is too large, if it is. */
export function refuseOversized(requestBytes: number, metadataBytes: number): Outcome | undefined {
  if (requestBytes > LIMITS.requestBytes) return tooLarge("request", LIMITS.requestBytes);
  return metadataBytes > LIMITS.metadataBytes ? tooLarge("metadata", LIMITS.metadataBytes) : undefined;
}

function tooLarge(what: string, limitBytes: number): Outcome {
  return refusal(Code.resourceExhausted, `the ${what} is larger than the limit of ${limitBytes} bytes`, "not-run");
}
