import { randomUUID } from "node:crypto";
import { rm, stat } from "node:fs/promises";
import { join } from "node:path";
import type { Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { type ServerWritableStream, status } from "@grpc/grpc-js";
import { decode, encode } from "../../base/codec.js";
import { messageOf } from "../../base/errors.js";
import { LIMITS } from "../../base/limits.js";
import { checkpointCodec } from "../../scheduling/codecs.js";
import { asBytes } from "../../transport/handshake.js";
import {
  framesOf,
  type Manifest,
  PREPARING_FRAME,
  SNAPSHOT_PATH,
  type SnapshotRequest,
  snapshotRequestCodec,
} from "../../transport/snapshot-stream.js";
import type { Core } from "../core.js";

interface Offer {
  readonly id: string;
  readonly file: string;
  readonly manifest: Promise<Manifest>;
  readonly lease: NodeJS.Timeout;
  readonly unpin: () => void;
}

/** A copy, and the log after it, are kept this long past their last use: to resume, then to check and install it. */
const LEASE_MS = 120_000;
const KEEP_ALIVE_MS = 1000;

/** Gives snapshots of the state to those who ask, while the replica goes on serving. */
export class Donor {
  readonly #offers = new Map<string, Offer>();

  constructor(private readonly core: Core) {
    const serve = (call: ServerWritableStream<Buffer, Buffer>): void => {
      const peer = core.network.admit(call);
      if (peer !== undefined) this.send(call, peer.id, () => decode(snapshotRequestCodec, call.request));
    };
    core.network.server.register(SNAPSHOT_PATH, serve, asBytes, asBytes, "serverStream");
  }

  /** Streams a snapshot. Each `receiver` has one at a time. */
  async send(
    call: ServerWritableStream<unknown, Buffer>,
    receiver: string,
    request: () => SnapshotRequest,
  ): Promise<void> {
    const keepAlive = setInterval(() => call.write(PREPARING_FRAME), KEEP_ALIVE_MS);
    try {
      const { id, offset } = request();
      const earlier = this.#offers.get(receiver);
      const offer = earlier?.id === id ? earlier : this.#offer(receiver);
      const renew = setInterval(() => offer.lease.refresh(), KEEP_ALIVE_MS);
      try {
        const manifest = await offer.manifest.finally(() => clearInterval(keepAlive));
        await pipeline(framesOf(offer.file, manifest, offer === earlier ? offset : 0), call as Writable);
      } finally {
        clearInterval(renew);
      }
    } catch (error) {
      clearInterval(keepAlive);
      if (!call.destroyed) call.emit("error", { code: status.UNAVAILABLE, details: messageOf(error) });
    }
  }

  close(): void {
    for (const receiver of this.#offers.keys()) this.#withdraw(receiver);
  }

  #offer(receiver: string): Offer {
    const { log, run, network, options } = this.core;
    const checkpoint = log?.checkpoint();
    const execution = run?.execution;
    if (!log || !checkpoint || !execution || network.frozen) throw new Error("it has no state to give at the moment");
    this.#withdraw(receiver);
    if (this.#offers.size >= LIMITS.members) throw new Error("it is giving too many snapshots");

    const id = randomUUID();
    const file = join(options.directory.transferFolder, `${id}.db`);
    // The stored round, which is no lower than any that chose a decision in the stored checkpoint.
    const { round } = log.load();
    const manifest = execution.snapshot(file).then(async ({ position }) => {
      return { id, position, round, size: (await stat(file)).size, checkpoint: encode(checkpointCodec, checkpoint) };
    });
    const lease = setTimeout(() => this.#withdraw(receiver), LEASE_MS).unref();
    const offer = { id, file, manifest, lease, unpin: log.pin(checkpoint.instance + 1) };
    this.#offers.set(receiver, offer);
    return offer;
  }

  #withdraw(receiver: string): void {
    const offer = this.#offers.get(receiver);
    if (offer === undefined) return;
    this.#offers.delete(receiver);
    clearTimeout(offer.lease);
    offer.unpin();
    // A file that cannot be removed now goes at the next start.
    const remove = (): Promise<void> => rm(offer.file, { force: true }).catch(() => {});
    offer.manifest.then(remove, remove);
  }
}
