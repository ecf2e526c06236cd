import { Server, type ServerDuplexStream, status } from "@grpc/grpc-js";
import type { Logger } from "pino";
import { type Codec, DecodeError, encode, Reader } from "../base/codec.js";
import { LIMITS } from "../base/limits.js";
import { asBytes } from "../wire/rpc.js";
import { PEER_OPTIONS, type PeerCall, type PeerIdentity, plainReason, recognize } from "./handshake.js";
import { LINK_PATH, Link } from "./link.js";

export interface NetworkEvents<Message> {
  /** Where the log and the configuration say that the peer is. */
  addressesOf(peer: string): readonly string[];
  received(from: string, messages: readonly Message[]): void;
  /** The link to the peer is up. */
  connected(peer: string): void;
  /** The link from the peer broke. */
  disconnected(peer: string): void;
}

interface Inbound {
  readonly call: ServerDuplexStream<Buffer, Buffer>;
  readonly address: string;
}

const UNUSED_LINK_MS = 10_000;
const REPEAT_WARNING_MS = 60_000;
const MAX_INBOUND = 2 * LIMITS.members;

/** Carries messages between replicas, over one long-lived gRPC stream for each direction, many to a frame. */
export class PeerNetwork<Message> {
  /** The server on the peer address, not yet bound. Other services may be added to it. */
  readonly server = new Server(PEER_OPTIONS);
  /** While true, nothing is sent and whatever arrives is dropped. */
  frozen = false;
  readonly #links = new Map<string, Link>();
  readonly #inbound = new Map<string, Inbound>();
  readonly #used = new Set<string>();
  readonly #warned = new Set<string>();
  readonly #timers: NodeJS.Timeout[];
  #closed = false;

  constructor(
    readonly self: PeerIdentity,
    private readonly codec: Codec<Message>,
    private readonly events: NetworkEvents<Message>,
    private readonly logger: Logger,
  ) {
    const accept = (call: ServerDuplexStream<Buffer, Buffer>): void => this.#accept(call);
    this.server.register(LINK_PATH, accept, asBytes, asBytes, "bidi");
    this.#timers = [
      setInterval(() => this.#closeUnused(), UNUSED_LINK_MS).unref(),
      setInterval(() => this.#warned.clear(), REPEAT_WARNING_MS).unref(),
    ];
  }

  send(to: string, message: Message): void {
    if (this.#closed) return;
    this.#used.add(to);
    const link = this.#links.get(to) ?? this.#link(to);
    if (link.open && !this.frozen) link.send(encode(this.codec, message));
  }

  /** What the peer itself says comes first: it may have moved since the log last heard. */
  addressesOf(peer: string): string[] {
    const announced = this.#inbound.get(peer)?.address;
    return [...new Set([...(announced === undefined ? [] : [announced]), ...this.events.addressesOf(peer)])];
  }

  /** Those that have a link to this replica now. */
  get callers(): string[] {
    return [...this.#inbound.keys()];
  }

  /** The peer behind a call. Anyone else is refused with the reason. */
  admit(call: PeerCall): { id: string; address: string } | undefined {
    call.on("error", () => {});
    const peer = recognize(this.self, call);
    if (typeof peer !== "string") return peer;
    this.#warnOnce(`refused a peer: ${peer}`);
    call.emit("error", { code: status.PERMISSION_DENIED, details: peer });
    return undefined;
  }

  close(): void {
    this.#closed = true;
    for (const timer of this.#timers) clearInterval(timer);
    for (const link of this.#links.values()) link.close();
    this.server.forceShutdown();
  }

  #link(peer: string): Link {
    const link = new Link(this.self, peer, {
      addresses: () => this.addressesOf(peer),
      connected: () => this.events.connected(peer),
      failed: (reason) => this.#warnOnce(`no link to replica ${peer}: ${plainReason(reason)}`),
    });
    this.#links.set(peer, link);
    return link;
  }

  #accept(call: ServerDuplexStream<Buffer, Buffer>): void {
    const peer = this.admit(call);
    if (peer === undefined) return;
    const { id, address } = peer;
    const refuse = (which: Inbound["call"], details: string): boolean =>
      which.emit("error", { code: status.ABORTED, details });
    const earlier = this.#inbound.get(id);
    if (earlier === undefined && this.#inbound.size >= MAX_INBOUND) {
      refuse(call, "this replica has too many peers");
      return;
    }
    this.#inbound.set(id, { call, address });
    if (earlier !== undefined) refuse(earlier.call, `another link from ${id} took this one's place`);

    const isCurrent = (): boolean => !this.#closed && this.#inbound.get(id)?.call === call;
    const end = (): void => {
      if (!isCurrent()) return;
      this.#inbound.delete(id);
      this.events.disconnected(id);
    };
    call.on("data", (frame: Buffer) => {
      if (!isCurrent() || this.frozen) return;
      const messages = this.#decode(frame);
      if (Array.isArray(messages)) return this.events.received(id, messages);
      this.#warnOnce(`replica ${id} sent a frame that cannot be read: ${messages.message}`);
      refuse(call, messages.message);
    });
    for (const event of ["cancelled", "error", "close"]) call.on(event, end);
    call.on("end", () => call.end());
    call.write(Buffer.alloc(0));
    this.#links.get(id)?.retryNow();
  }

  #decode(frame: Buffer): Message[] | DecodeError {
    const messages: Message[] = [];
    try {
      for (const from = new Reader(frame); from.offset < frame.length; ) messages.push(this.codec.read(from));
    } catch (error) {
      if (error instanceof DecodeError) return error;
      throw error;
    }
    return messages;
  }

  #closeUnused(): void {
    for (const [peer, link] of this.#links) {
      if (this.#used.has(peer)) continue;
      link.close();
      this.#links.delete(peer);
    }
    this.#used.clear();
  }

  #warnOnce(message: string): void {
    if (this.#warned.has(message) || this.#warned.size > 100) return;
    this.#warned.add(message);
    this.logger.warn(message);
  }
}
