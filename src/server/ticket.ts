import { parseWholeNumber } from "../wire/metadata.js";

/** What finds the reply of a submitted call. It names no client: the one who fetches is identified anew. */
export interface TicketFields {
  readonly floor: number;
  /** A checksum of the submitted messages, so that a reused id never fetches the reply of another call. */
  readonly messages: number;
  readonly requestId: string;
}

export function formatTicket({ floor, messages, requestId }: TicketFields): string {
  return `t1.${floor}.${messages}.${Buffer.from(requestId).toString("base64url")}`;
}

export function parseTicket(ticket: string): TicketFields | undefined {
  const [, floorText, messagesText, id] = /^t1\.(\d+)\.(\d+)\.([\w-]{2,})$/.exec(ticket) ?? [];
  const [floor, messages] = [floorText, messagesText].map((digits) => parseWholeNumber(digits));
  if (floor === undefined || messages === undefined || id === undefined) return undefined;
  return { floor, messages, requestId: Buffer.from(id, "base64url").toString() };
}
