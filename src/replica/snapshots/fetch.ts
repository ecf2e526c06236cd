import { rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { decode, encode } from "../../base/codec.js";
import { messageOf } from "../../base/errors.js";
import type { PeerMessage } from "../../driver/peer-message.js";
import { checkpointCodec } from "../../scheduling/codecs.js";
import type { Checkpoint } from "../../scheduling/schedule.js";
import { checkStateFile } from "../../state/state-view.js";
import type { DataDirectory } from "../../storage/data-directory.js";
import { epochOf } from "../../storage/lineage.js";
import type { SqliteLog } from "../../storage/sqlite-log.js";
import { dial, greeting, plainReason } from "../../transport/handshake.js";
import type { PeerNetwork } from "../../transport/peer-network.js";
import {
  Download,
  type Manifest,
  SILENCE_MS,
  SNAPSHOT_PATH,
  snapshotRequestCodec,
} from "../../transport/snapshot-stream.js";
import { asBytes } from "../../wire/rpc.js";

interface FetchOptions {
  readonly network: PeerNetwork<PeerMessage>;
  readonly peers: readonly string[];
  readonly directory: DataDirectory;
  /** That of this replica's log, if it can be read. */
  readonly checkpoint: Checkpoint | undefined;
  /** An older snapshot would not help, or would take the place of more than it brings. */
  readonly position: number;
  /** That of the latest refounding known here. A snapshot from before it is refused. */
  readonly epoch: number;
  readonly logger: Logger;
  readonly signal: AbortSignal;
  /** Called once a snapshot has passed every check. Takes what is damaged out of the way, and returns the log. */
  makeRoom(): SqliteLog;
}

/** Attempts on one peer that may fail in a row without moving the download on. */
const TRIES = 3;
/** A download that is under way is worth a wait for the network to come back. */
const RESUME_PAUSE_MS = 2000;

/** Replaces the state by a peer's, and brings the log up to it. False when no peer could give one. No run is active. */
export async function fetchSnapshot(options: FetchOptions): Promise<boolean> {
  const { directory, logger, peers, signal } = options;
  for (const peer of peers) {
    const download = new Download(join(directory.transferFolder, "incoming.db"));
    let manifest: Manifest;
    try {
      manifest = await downloadFrom(peer, download, options);
      await vet(manifest, download.file, options);
    } catch (error) {
      rmSync(download.file, { force: true });
      if (signal.aborted) return false;
      if (isFileError(error)) throw error;
      logger.warn(`no snapshot from replica ${peer}: ${plainReason(messageOf(error))}`);
      continue;
    }
    install(manifest, download.file, options);
    logger.info({ position: manifest.position, bytes: manifest.size }, `installed a snapshot from replica ${peer}`);
    return true;
  }
  return false;
}

async function downloadFrom(peer: string, download: Download, options: FetchOptions): Promise<Manifest> {
  const { network, logger, signal } = options;
  let furthest = 0;
  for (let failures = 0; ; ) {
    signal.throwIfAborted();
    const addresses = network.addressesOf(peer);
    const address = addresses[failures % addresses.length];
    if (address === undefined) throw new Error("its address is unknown");
    const client = dial(network.self.tls, peer, address);
    const request = encode(snapshotRequestCodec, download.request);
    const stream = client.makeServerStreamRequest(
      SNAPSHOT_PATH,
      asBytes,
      asBytes,
      request,
      greeting(network.self, peer),
    );
    const cancel = (): void => stream.cancel();
    const silence = setTimeout(cancel, SILENCE_MS);
    stream.on("error", () => {});
    signal.addEventListener("abort", cancel);
    try {
      return await download.take(stream, () => silence.refresh());
    } catch (error) {
      const { offset } = download.request;
      failures = offset > furthest ? 0 : failures + 1;
      furthest = Math.max(furthest, offset);
      if (failures >= TRIES || isFileError(error)) throw error;
      if (offset > 0) {
        logger.warn(`the snapshot from replica ${peer} broke off at byte ${offset} (${messageOf(error)}); resuming`);
      }
    } finally {
      clearTimeout(silence);
      signal.removeEventListener("abort", cancel);
      cancel();
      client.close();
    }
    if (download.request.offset > 0) await sleep(RESUME_PAUSE_MS * failures, undefined, { signal });
  }
}

/** This replica's own disk has failed, and no other peer would do better. */
function isFileError(error: unknown): boolean {
  return error instanceof Error && "syscall" in error;
}

async function vet(manifest: Manifest, file: string, options: FetchOptions): Promise<void> {
  const { checkpoint: ours, epoch } = options;
  const theirs = decode(checkpointCodec, manifest.checkpoint);
  if (ours !== undefined && ours.lineage !== theirs.lineage)
    throw new Error("it belongs to another group of this name");
  if (epochOf(theirs.lineage) < epoch) throw new Error("its data is from before the group was restored or recovered");
  const { position } = await checkStateFile(file);
  if (position < Math.max(theirs.gep, ours?.gep ?? 0)) throw new Error("its state is older than the log");
  if (position < options.position) throw new Error(`its state is at position ${position}, before ${options.position}`);
}

/** The state goes first: a state that is ahead of the log is harmless, and one that is behind it is useless. */
function install(manifest: Manifest, file: string, { directory, makeRoom }: FetchOptions): void {
  const checkpoint = decode(checkpointCodec, manifest.checkpoint);
  const log = makeRoom();
  directory.replaceState(file);
  if (checkpoint.instance > log.load().decided) log.install(checkpoint, manifest.round);
}
