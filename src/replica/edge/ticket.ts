import { parseWholeNumber } from "./metadata.js";

/** What finds the reply of a submitted call. It names no client: the one who fetches is identified anew. */
export interface TicketFields {
  readonly floor: number;
  readonly requestId: string;
}

export function formatTicket({ floor, requestId }: TicketFields): string {
  return `t1.${floor}.${Buffer.from(requestId).toString("base64url")}`;
}

export function parseTicket(ticket: string): TicketFields | undefined {
  const [, digits, id] = /^t1\.(\d+)\.([\w-]{2,})$/.exec(ticket) ?? [];
  const floor = parseWholeNumber(digits);
  if (floor === undefined || id === undefined) return undefined;
  return { floor, requestId: Buffer.from(id, "base64url").toString() };
}
