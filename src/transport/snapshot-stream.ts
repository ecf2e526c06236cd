import { type FileHandle, open } from "node:fs/promises";
import { crc32 } from "node:zlib";
import { bytes, type Codec, decode, encode, struct, text, uint, union } from "../base/codec.js";

export const SNAPSHOT_PATH = "/eropsar.v1.Peer/Snapshot";

/** An empty id asks for a new snapshot. */
export interface SnapshotRequest {
  readonly id: string;
  readonly offset: number;
}

export interface Manifest {
  readonly id: string;
  readonly size: number;
  /** The position of the state. */
  readonly position: number;
  readonly round: number;
  /** An encoded Checkpoint whose GEP is at most `position`. */
  readonly checkpoint: Buffer;
}

type Frame =
  /** Copying a large state takes a while; this shows that the sender is alive. */
  | { readonly type: "preparing" }
  | ({ readonly type: "manifest" } & Manifest)
  | { readonly type: "chunk"; readonly offset: number; readonly checksum: number; readonly data: Buffer };

export const snapshotRequestCodec: Codec<SnapshotRequest> = struct<SnapshotRequest>({ id: text, offset: uint });
export const snapshotFrameCodec: Codec<Frame> = union<Frame>({
  preparing: {},
  manifest: { id: text, size: uint, position: uint, round: uint, checkpoint: bytes },
  chunk: { offset: uint, checksum: uint, data: bytes },
});

export const PREPARING_FRAME: Buffer = encode(snapshotFrameCodec, { type: "preparing" });
/** A receiver gives up on a sender that says nothing for this long. */
export const SILENCE_MS = 10_000;
const CHUNK_BYTES = 256 * 1024;
/** Syncing as it goes keeps the last sync short, and with it every other sync on this disk. */
const SYNC_EVERY_BYTES = 32 * 1024 * 1024;

/** The frames that carry `file` from `offset` on. */
export async function* framesOf(file: string, manifest: Manifest, offset: number): AsyncGenerator<Buffer> {
  yield encode(snapshotFrameCodec, { type: "manifest", ...manifest });
  const handle = await open(file);
  try {
    const buffer = Buffer.allocUnsafe(CHUNK_BYTES);
    for (let at = offset; at < manifest.size; ) {
      const { bytesRead } = await handle.read(buffer, 0, CHUNK_BYTES, at);
      if (bytesRead === 0) throw new Error(`${file} is shorter than it was`);
      const data = buffer.subarray(0, bytesRead);
      yield encode(snapshotFrameCodec, { type: "chunk", offset: at, checksum: crc32(data), data });
      at += bytesRead;
    }
  } finally {
    await handle.close();
  }
}

/** A snapshot on its way into a file. After an interruption, `request` asks for the rest. */
export class Download {
  #manifest: Manifest | undefined;
  #offset = 0;

  constructor(readonly file: string) {}

  get request(): SnapshotRequest {
    return { id: this.#manifest?.id ?? "", offset: this.#offset };
  }

  /** Resolves once the whole file is on disk. */
  async take(frames: AsyncIterable<Buffer>, onFrame: () => void = () => {}): Promise<Manifest> {
    const handle = await open(this.file, this.#manifest === undefined ? "w" : "r+", 0o600);
    try {
      for await (const frame of frames) {
        onFrame();
        await this.#store(handle, decode(snapshotFrameCodec, frame));
      }
      if (this.#manifest?.size !== this.#offset) throw new Error("the snapshot ended early");
      await handle.sync();
      return this.#manifest;
    } finally {
      await handle.close();
    }
  }

  async #store(handle: FileHandle, frame: Frame): Promise<void> {
    if (frame.type === "manifest" && frame.id !== this.#manifest?.id) {
      this.#manifest = frame;
      this.#offset = 0;
      await handle.truncate(0);
    } else if (frame.type === "chunk") {
      const { offset, checksum, data } = frame;
      const fits = offset === this.#offset && offset + data.length <= (this.#manifest?.size ?? 0);
      if (!fits || crc32(data) !== checksum) throw new Error(`the snapshot's chunk at byte ${offset} is damaged`);
      // A disk that is nearly full takes a part, and names the cause only at the next write.
      for (let done = 0; done < data.length; ) {
        done += (await handle.write(data, done, data.length - done, offset + done)).bytesWritten;
      }
      this.#offset += data.length;
      if (this.#offset % SYNC_EVERY_BYTES < data.length) await handle.datasync();
    }
  }
}
