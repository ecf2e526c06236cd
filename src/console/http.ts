import type { IncomingMessage, ServerResponse } from "node:http";

/** Its status and message go to the caller. */
export class HttpError extends Error {
  override readonly name = "HttpError";
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export interface Exchange {
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  readonly query: URLSearchParams;
}

const BODY_BYTES = 4096;

export function send(response: ServerResponse, status: number, type: string, body: string | Buffer): void {
  response.writeHead(status, { "content-type": type, "content-length": Buffer.byteLength(body) }).end(body);
}

export function sendText(response: ServerResponse, status: number, text: string): void {
  send(response, status, "text/plain; charset=utf-8", `${text}\n`);
}

export function sendJson(response: ServerResponse, value: unknown): void {
  send(response, 200, "application/json", JSON.stringify(value));
}

export async function readJson(request: IncomingMessage): Promise<unknown> {
  if (!/^application\/json\s*(;|$)/i.test(request.headers["content-type"] ?? "")) {
    throw new HttpError(415, "send application/json");
  }
  if (!(Number(request.headers["content-length"]) <= BODY_BYTES)) {
    throw new HttpError(413, `send a content-length of at most ${BODY_BYTES} bytes`);
  }
  try {
    return JSON.parse(Buffer.concat(await request.toArray()).toString());
  } catch {
    throw new HttpError(400, "the body is not JSON");
  }
}
