import { randomUUID } from "node:crypto";
import { rm, stat } from "node:fs/promises";
import { join } from "node:path";
import { Readable, type Writable } from "node:stream";
import { type ServerWritableStream, status } from "@grpc/grpc-js";
import { decode, encode } from "../../base/codec.js";
import { messageOf } from "../../base/errors.js";
import { LIMITS } from "../../base/limits.js";
import type { LocalReplica } from "../../driver/local-replica.js";
import { checkpointCodec } from "../../scheduling/codecs.js";
import type { SqliteLog } from "../../storage/sqlite-log.js";
import {
  framesOf,
  type Manifest,
  PREPARING_FRAME,
  SNAPSHOT_PATH,
  snapshotRequestCodec,
} from "../../transport/snapshot-stream.js";
import { asBytes } from "../../wire/rpc.js";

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

export type SnapshotCall = ServerWritableStream<unknown, Buffer>;

/** A copy of the state, which may still be in the making. */
interface Copy {
  readonly id: string;
  readonly file: string;
  readonly manifest: Promise<Manifest>;
  /** Removes the file, and lets go of the log after it. */
  discard(): void;
}

export interface StateSource {
  readonly replica: LocalReplica;
  /** Undefined between incarnations. */
  readonly log: SqliteLog | undefined;
}

const KEEP_ALIVE_MS = 1000;

export function copyState({ log, replica: { incarnation, network, directory } }: StateSource): Copy {
  const checkpoint = log?.checkpoint();
  const execution = incarnation?.execution;
  if (!log || !checkpoint || !execution || network.frozen) throw new Error("it has no state to give at the moment");
  const id = randomUUID();
  const file = join(directory.transferFolder, `${id}.db`);
  // The stored round, which is no lower than any that chose a decision in the stored checkpoint.
  const { round } = log.load();
  const manifest = execution.snapshot(file).then(async ({ position }) => {
    return { id, position, round, size: (await stat(file)).size, checkpoint: encode(checkpointCodec, checkpoint) };
  });
  const unpin = log.pin(checkpoint.instance + 1);
  // A file that cannot be removed now goes at the next start.
  const remove = (): Promise<void> => rm(file, { force: true }).catch(() => {});
  const discard = (): void => {
    unpin();
    manifest.then(remove, remove);
  };
  return { id, file, manifest, discard };
}

/** Resolves when the last frame is on its way, or the receiver has left. */
export async function sendCopy(call: SnapshotCall, copy: Copy, offset: number): Promise<void> {
  const keepAlive = setInterval(() => call.destroyed || call.write(PREPARING_FRAME), KEEP_ALIVE_MS);
  const manifest = await copy.manifest.finally(() => clearInterval(keepAlive));
  if (call.destroyed) return;
  // Not pipeline(): it would destroy the call on an error, and the receiver would never hear the cause.
  const frames = Readable.from(framesOf(copy.file, manifest, offset), { highWaterMark: 1 });
  await new Promise<void>((resolve, reject) => {
    call.once("close", resolve);
    frames
      .once("end", resolve)
      .once("error", reject)
      .pipe(call as Writable);
  }).finally(() => frames.destroy());
}

export function refuse(call: SnapshotCall, error: unknown, code: status = status.UNAVAILABLE): void {
  if (!call.destroyed) call.emit("error", { code, details: messageOf(error) });
}
