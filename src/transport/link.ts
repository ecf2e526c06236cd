import type { Client, ClientDuplexStream, StatusObject } from "@grpc/grpc-js";
import { LIMITS } from "../base/limits.js";
import { asBytes } from "../wire/rpc.js";
import { dial, greeting, type PeerIdentity } from "./handshake.js";

export const LINK_PATH = "/eropsar.v1.Peer/Link";

export interface LinkEvents {
  /** Where the peer may be, most likely first. Failed attempts go through them in turn. */
  addresses(): readonly string[];
  connected(): void;
  failed(reason: string): void;
}

interface Connection {
  readonly client: Client;
  readonly stream: ClientDuplexStream<Buffer, Buffer>;
  accepted: boolean;
  writing: boolean;
  queue: Buffer[];
  queuedBytes: number;
}

const ACCEPT_TIMEOUT_MS = 3000;
const MIN_BACKOFF_MS = 25;
const MAX_BACKOFF_MS = 500;
const FRAME_BYTES = 1024 * 1024;

/** The stream to one peer. What cannot be sent is dropped: the protocol sends it again when the link is back. */
export class Link {
  #connection: Connection | undefined;
  #timer: NodeJS.Timeout | undefined;
  #failures = 0;

  constructor(
    private readonly self: PeerIdentity,
    private readonly peer: string,
    private readonly events: LinkEvents,
  ) {
    this.#connect();
  }

  get open(): boolean {
    return this.#connection?.accepted === true;
  }

  send(message: Buffer): void {
    const connection = this.#connection;
    if (!connection?.accepted) return;
    if (connection.queuedBytes > LIMITS.peerQueueBytes) {
      this.#drop(connection, `it left more than ${LIMITS.peerQueueBytes} bytes unread`);
      return;
    }
    connection.queue.push(message);
    connection.queuedBytes += message.length;
    if (connection.writing) return;
    // Whatever else this turn of the event loop sends shares the frame.
    connection.writing = true;
    queueMicrotask(() => this.#write(connection));
  }

  /** The peer has just been heard, so there is no point in waiting. */
  retryNow(): void {
    this.#failures = 0;
    if (this.#connection === undefined) this.#connect();
  }

  close(): void {
    clearTimeout(this.#timer);
    const connection = this.#connection;
    this.#connection = undefined;
    connection?.stream.cancel();
    connection?.client.close();
  }

  #connect(): void {
    clearTimeout(this.#timer);
    const addresses = this.events.addresses();
    const address = addresses[this.#failures % addresses.length];
    if (address === undefined) {
      this.#timer = setTimeout(() => this.#connect(), MAX_BACKOFF_MS);
      return;
    }
    const client = dial(this.self.tls, this.peer, address);
    const stream = client.makeBidiStreamRequest(LINK_PATH, asBytes, asBytes, greeting(this.self, this.peer));
    const connection: Connection = { client, stream, accepted: false, writing: false, queue: [], queuedBytes: 0 };
    this.#connection = connection;
    this.#timer = setTimeout(() => this.#drop(connection, `${address} does not answer`), ACCEPT_TIMEOUT_MS);
    stream.on("data", () => {
      if (this.#connection !== connection || connection.accepted) return;
      clearTimeout(this.#timer);
      connection.accepted = true;
      this.#failures = 0;
      this.events.connected();
    });
    stream.on("error", () => {});
    stream.on("status", ({ details }: StatusObject) => this.#drop(connection, details));
  }

  #write(connection: Connection): void {
    connection.writing = this.#connection === connection && connection.queue.length > 0;
    if (!connection.writing) return;
    let count = 0;
    let bytes = 0;
    while (count < connection.queue.length && bytes < FRAME_BYTES) bytes += connection.queue[count++]?.length ?? 0;
    const messages = connection.queue.splice(0, count);
    connection.stream.write(count === 1 ? (messages[0] as Buffer) : Buffer.concat(messages, bytes), () => {
      connection.queuedBytes -= bytes;
      this.#write(connection);
    });
  }

  #drop(connection: Connection, reason: string): void {
    if (this.#connection !== connection) return;
    this.close();
    this.#timer = setTimeout(() => this.#connect(), Math.min(MIN_BACKOFF_MS * 2 ** this.#failures, MAX_BACKOFF_MS));
    this.#failures++;
    this.events.failed(reason);
  }
}
