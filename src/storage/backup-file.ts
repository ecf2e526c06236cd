import { createHash, type Hash } from "node:crypto";
import { createReadStream } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { decode, encode, struct, text, uint } from "../base/codec.js";
import { messageOf, UserError } from "../base/errors.js";

// A backup is the state's SQLite file, followed by: its label, a SHA-256, the label's length, the format's version
// and the mark. SQLite ignores what follows its last page, so any tool can read a backup as it is.

export interface BackupLabel {
  readonly cluster: string;
  readonly lineage: string;
  readonly position: number;
  /** Milliseconds of Unix time. */
  readonly takenAt: number;
}

const FORMAT_VERSION = 1;
const MARK = Buffer.from("eropsar backup\n");
const HASH_BYTES = 32;
const FOOTER_BYTES = HASH_BYTES + 4 + 4 + MARK.length;
const MAX_LABEL_BYTES = 4096;
const labelCodec = struct<BackupLabel>({ cluster: text, lineage: text, position: uint, takenAt: uint });

/** Turns a copy of the state into a backup, in place and durably. */
export async function sealBackup(file: string, label: BackupLabel): Promise<void> {
  const hash = createHash("sha256");
  for await (const chunk of createReadStream(file)) hash.update(chunk);
  const encoded = encode(labelCodec, label);
  const numbers = Buffer.alloc(8);
  numbers.writeUInt32LE(encoded.length, 0);
  numbers.writeUInt32LE(FORMAT_VERSION, 4);
  await withFile(file, "a", async (handle) => {
    await handle.appendFile(Buffer.concat([encoded, sumOf(hash, encoded), numbers, MARK]));
    await handle.sync();
  });
}

export function isBackup(file: string): Promise<boolean> {
  return withFile(file, "r", async (handle) => (await tailOf(handle, MARK.length)).equals(MARK));
}

/** Writes a backup's state to `toFile`, durably. Rejects unless every byte is as it was sealed. */
export async function unpackBackup(file: string, toFile: string): Promise<BackupLabel> {
  const { label, sum, stateBytes } = await withFile(file, "r", (handle) => readEnding(file, handle));
  const hash = await withFile(toFile, "w", (copy) => copyHashing(file, stateBytes, copy));
  if (!sumOf(hash, label).equals(sum)) throw new UserError(`${file} is damaged: it fails its checksum`);
  return decode(labelCodec, label);
}

/** The length is in the sum too: a wrong one would move the border between the state and the label unnoticed. */
function sumOf(state: Hash, label: Buffer): Buffer {
  const length = Buffer.alloc(4);
  length.writeUInt32LE(label.length);
  return state.update(label).update(length).digest();
}

async function readEnding(
  file: string,
  handle: FileHandle,
): Promise<{ label: Buffer; sum: Buffer; stateBytes: number }> {
  const footer = await tailOf(handle, FOOTER_BYTES);
  if (footer.length < FOOTER_BYTES || !footer.subarray(-MARK.length).equals(MARK)) {
    throw new UserError(`${file} is not a backup of eropsar, or its end is cut off`);
  }
  const version = footer.readUInt32LE(HASH_BYTES + 4);
  if (version !== FORMAT_VERSION) {
    throw new UserError(`${file} has format ${version}, and this release reads ${FORMAT_VERSION}; upgrade eropsar`);
  }
  const labelBytes = footer.readUInt32LE(HASH_BYTES);
  const stateBytes = (await handle.stat()).size - FOOTER_BYTES - labelBytes;
  if (labelBytes > MAX_LABEL_BYTES || stateBytes <= 0) throw new UserError(`${file} is damaged: its label is missing`);
  const label = (await tailOf(handle, labelBytes + FOOTER_BYTES)).subarray(0, labelBytes);
  return { label, sum: footer.subarray(0, HASH_BYTES), stateBytes };
}

async function copyHashing(file: string, bytes: number, copy: FileHandle): Promise<Hash> {
  const hash = createHash("sha256");
  for await (const chunk of createReadStream(file, { end: bytes - 1, highWaterMark: 1024 * 1024 })) {
    hash.update(chunk);
    await copy.writeFile(chunk);
  }
  await copy.sync();
  return hash;
}

async function tailOf(handle: FileHandle, bytes: number): Promise<Buffer> {
  const { size } = await handle.stat();
  const tail = Buffer.alloc(Math.min(bytes, size));
  await handle.read(tail, 0, tail.length, size - tail.length);
  return tail;
}

async function withFile<T>(file: string, flags: string, use: (handle: FileHandle) => Promise<T>): Promise<T> {
  let handle: FileHandle | undefined;
  try {
    handle = await open(file, flags, 0o600);
    return await use(handle);
  } catch (error) {
    throw error instanceof UserError ? error : new UserError(`cannot use ${file}: ${messageOf(error)}`);
  } finally {
    await handle?.close();
  }
}
