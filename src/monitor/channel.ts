import { createSocket, type Socket } from "node:dgram";
import { once } from "node:events";
import type { Server } from "node:http";
import { isIPv6 } from "node:net";
import type { Logger } from "pino";
import { messageOf, present, UserError } from "../base/errors.js";
import { type Address, parseAddress } from "../config/address.js";
import { agentOf, type MonitorConfig } from "./config.js";
import { domainKey, type Envelope, type Message, seal, unseal } from "./messages.js";
import { monotonicMs } from "./processes.js";
import { RelayClient, serveRelay } from "./relay.js";

export interface Receiver {
  receive(from: string, message: Message): void;
  restarted(peer: string): void;
}

interface Peer {
  readonly address: Address;
  readonly relay: RelayClient | undefined;
  epoch: number;
  counter: number;
  directCounter: number;
  /** The highest of our counters that the peer says it got by UDP, and when that last rose. */
  confirmed: number;
  confirmedAt: number;
}

const UNCONFIRMED_PERIODS = 3;
const COMPLAINT_EVERY_MS = 10_000;

function addressOf(text: string): Address {
  return present(parseAddress(text), "a checked address");
}

/**
 * Authenticated datagrams between the agents. They may be lost, but are never repeated or out of order. While a peer
 * does not confirm that UDP reaches it, each one also goes to its relay.
 */
export class Channel {
  readonly #key: Buffer;
  readonly #socket: Socket;
  readonly #peers = new Map<string, Peer>();
  readonly #sending = new Set<Promise<unknown>>();
  #relay: Server | undefined;
  #receiver: Receiver | undefined;
  #epoch = 0;
  #counter = 0;
  #complainedAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly config: MonitorConfig,
    private readonly id: string,
    private readonly log: Logger,
  ) {
    this.#key = domainKey(config);
    this.#socket = createSocket(isIPv6(addressOf(agentOf(config, id).address).host) ? "udp6" : "udp4");
    for (const agent of config.agents.filter((other) => other.id !== id)) {
      const { relayAddress } = agentOf(config, agent.via ?? agent.id);
      this.#peers.set(agent.id, {
        address: addressOf(agent.address),
        relay: relayAddress === undefined ? undefined : new RelayClient(addressOf(relayAddress)),
        epoch: 0,
        counter: 0,
        directCounter: 0,
        confirmed: 0,
        confirmedAt: monotonicMs(),
      });
    }
  }

  /** Holding the port is also what keeps a second agent with this id from starting. */
  async bind(): Promise<void> {
    const { address, relayAddress } = agentOf(this.config, this.id);
    try {
      const { host, port } = addressOf(address);
      await once(this.#socket.bind(port, host), "listening");
      if (relayAddress) this.#relay = await serveRelay(addressOf(relayAddress), (packet) => this.#forward(packet));
    } catch (error) {
      throw new UserError(`agent ${this.id} cannot listen: ${messageOf(error)}; is it running already?`);
    }
    this.#socket.on("error", (error) => this.log.warn({ err: error }, "the UDP socket failed to receive"));
    this.#socket.on("message", (packet, { address: source }) => {
      const envelope = unseal(this.#key, packet);
      if (envelope) this.#accept(envelope);
      else this.#complain(source);
    });
  }

  open(epoch: number, receiver: Receiver): void {
    this.#epoch = epoch;
    this.#receiver = receiver;
  }

  routeTo(id: string): "udp" | "relay" {
    const { relay, confirmedAt } = present(this.#peers.get(id), `agent ${id}`);
    return relay && monotonicMs() - confirmedAt > UNCONFIRMED_PERIODS * this.config.periodMs ? "relay" : "udp";
  }

  send(to: string, message: Message): void {
    const { address, relay, epoch: toEpoch, directCounter } = present(this.#peers.get(to), `agent ${to}`);
    const envelope = {
      from: this.id,
      to,
      epoch: this.#epoch,
      toEpoch,
      counter: ++this.#counter,
      directCounter,
      message,
    };
    this.#sendDatagram(seal(this.#key, { ...envelope, relayed: false }), address);
    if (relay && this.routeTo(to) === "relay") this.#track(relay.post(seal(this.#key, { ...envelope, relayed: true })));
  }

  async close(): Promise<void> {
    this.#receiver = undefined;
    this.#relay?.close();
    this.#relay?.closeAllConnections();
    await Promise.all(this.#sending);
    for (const { relay } of this.#peers.values()) relay?.close();
    await new Promise<void>((closed) => this.#socket.close(closed));
  }

  #sendDatagram(packet: Buffer, { host, port }: Address): void {
    // A failure to send is one more lost datagram.
    this.#track(new Promise((done) => this.#socket.send(packet, port, host, done)));
  }

  #track(sending: Promise<unknown>): void {
    this.#sending.add(sending);
    void sending.then(() => this.#sending.delete(sending));
  }

  /** A packet names its receiver by id, so the relay can reach no address that is not in its own configuration. */
  #forward(packet: Buffer): boolean {
    const envelope = unseal(this.#key, packet);
    if (!envelope?.relayed) return false;
    const peer = this.#peers.get(envelope.to);
    if (peer) this.#sendDatagram(packet, peer.address);
    else this.#accept(envelope);
    return peer !== undefined || envelope.to === this.id;
  }

  #accept(envelope: Envelope): void {
    const { from, epoch, counter } = envelope;
    const peer = this.#peers.get(from);
    if (!this.#receiver || !peer || envelope.to !== this.id || epoch < peer.epoch) return;
    if (epoch > peer.epoch) {
      Object.assign(peer, { epoch, counter: 0, directCounter: 0 });
      this.#receiver.restarted(from);
    }
    if (!envelope.relayed) peer.directCounter = Math.max(peer.directCounter, counter);
    // After losing its files and setting its clock back, an agent would be ignored as its own past.
    if (envelope.toEpoch > this.#epoch) this.#epoch = envelope.toEpoch + 1;
    if (envelope.toEpoch !== this.#epoch || counter <= peer.counter) return;
    peer.counter = counter;
    if (envelope.directCounter > peer.confirmed) {
      peer.confirmed = envelope.directCounter;
      peer.confirmedAt = monotonicMs();
    }
    this.#receiver.receive(from, envelope.message);
  }

  #complain(source: string): void {
    if (monotonicMs() - this.#complainedAt < COMPLAINT_EVERY_MS) return;
    this.#complainedAt = monotonicMs();
    this.log.warn({ source }, "ignoring packets from a sender whose secret, domain, agents, timing or version differ");
  }
}
