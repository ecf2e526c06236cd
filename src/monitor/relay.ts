import { once } from "node:events";
import { Agent, createServer, request, type Server } from "node:http";
import type { Address } from "../config/address.js";
import { LARGEST_PACKET_BYTES } from "./messages.js";

const PATH = "/v1/relay";
const TIMEOUT_MS = 1000;
const MAX_WAITING = 32;
const MAX_CONNECTIONS = 256;

/** Serves POST /v1/relay. `forward` says whether the body was a member's packet for a member. */
export async function serveRelay({ host, port }: Address, forward: (packet: Buffer) => boolean): Promise<Server> {
  const server = createServer((incoming, response) => {
    const refuse = (status: number): void => void response.writeHead(status, { connection: "close" }).end();
    if (incoming.method !== "POST" || incoming.url !== PATH) return refuse(404);
    if (!(Number(incoming.headers["content-length"]) <= LARGEST_PACKET_BYTES)) return refuse(413);
    const chunks: Buffer[] = [];
    incoming.on("data", (chunk: Buffer) => chunks.push(chunk));
    incoming.on("end", () => (forward(Buffer.concat(chunks)) ? response.writeHead(204).end() : refuse(403)));
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.setTimeout(10 * TIMEOUT_MS);
  await once(server.listen(port, host), "listening");
  return server;
}

/** Posts packets to one relay, in order. Like UDP it may drop them, and says nothing when it does. */
export class RelayClient {
  readonly #connection = new Agent({ keepAlive: true, maxSockets: 1, noDelay: true });
  #waiting = 0;

  constructor(private readonly address: Address) {}

  async post(packet: Buffer): Promise<void> {
    if (this.#waiting >= MAX_WAITING) return;
    this.#waiting++;
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    await new Promise((done) => {
      request({ ...this.address, agent: this.#connection, method: "POST", path: PATH, signal })
        .on("response", (response) => response.resume())
        .on("error", done)
        .on("close", done)
        .end(packet);
    });
    this.#waiting--;
  }

  close(): void {
    this.#connection.destroy();
  }
}
