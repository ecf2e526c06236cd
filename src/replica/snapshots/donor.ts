import type { ServerWritableStream } from "@grpc/grpc-js";
import { decode } from "../../base/codec.js";
import { LIMITS } from "../../base/limits.js";
import { asBytes } from "../../transport/handshake.js";
import { SNAPSHOT_PATH, snapshotRequestCodec } from "../../transport/snapshot-stream.js";
import type { StateSource } from "./giving.js";
import { type Copy, copyState, KEEP_ALIVE_MS, refuse, sendCopy } from "./giving.js";

interface Offer {
  readonly copy: Copy;
  readonly lease: NodeJS.Timeout;
}

/** A copy, and the log after it, are kept this long past their last use: to resume, then to check and install it. */
const LEASE_MS = 120_000;

/** Gives snapshots of the state to members that ask, one at a time to each, while the replica goes on serving. */
export class Donor {
  readonly #offers = new Map<string, Offer>();

  constructor(private readonly source: StateSource) {
    const { network } = source.replica;
    const serve = (call: ServerWritableStream<Buffer, Buffer>): void => {
      const peer = network.admit(call);
      if (peer !== undefined) this.#send(call, peer.id).catch((error) => refuse(call, error));
    };
    network.server.register(SNAPSHOT_PATH, serve, asBytes, asBytes, "serverStream");
  }

  close(): void {
    for (const receiver of this.#offers.keys()) this.#withdraw(receiver);
  }

  async #send(call: ServerWritableStream<Buffer, Buffer>, receiver: string): Promise<void> {
    const { id, offset } = decode(snapshotRequestCodec, call.request);
    const earlier = this.#offers.get(receiver);
    const offer = earlier?.copy.id === id ? earlier : this.#offer(receiver);
    const renew = setInterval(() => offer.lease.refresh(), KEEP_ALIVE_MS);
    await sendCopy(call, offer.copy, offer === earlier ? offset : 0).finally(() => clearInterval(renew));
  }

  #offer(receiver: string): Offer {
    const schedule = this.source.replica.driver?.schedule;
    if (schedule !== undefined && schedule.member(receiver) === undefined) {
      throw new Error(`${receiver} is not a member; run eropsar member add ${receiver}`);
    }
    this.#withdraw(receiver);
    if (this.#offers.size >= LIMITS.members) throw new Error("it is giving too many snapshots");
    const offer = {
      copy: copyState(this.source),
      lease: setTimeout(() => this.#withdraw(receiver), LEASE_MS).unref(),
    };
    this.#offers.set(receiver, offer);
    return offer;
  }

  #withdraw(receiver: string): void {
    const offer = this.#offers.get(receiver);
    this.#offers.delete(receiver);
    clearTimeout(offer?.lease);
    offer?.copy.discard();
  }
}
