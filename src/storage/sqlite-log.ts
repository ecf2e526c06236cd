import { closeSync, fsyncSync, openSync } from "node:fs";
import { dirname } from "node:path";
import { crc32 } from "node:zlib";
import Database from "better-sqlite3";
import type { StoreRecord } from "../agreement/messages.js";
import { type Codec, DecodeError, decode, encode } from "../base/codec.js";
import { UserError } from "../base/errors.js";
import { checkpointCodec, decisionCodec } from "../scheduling/codecs.js";
import type { Decision } from "../scheduling/decision.js";
import type { Checkpoint } from "../scheduling/schedule.js";
import type { Log } from "./log.js";
import { WriteAhead } from "./write-ahead.js";

/** The log's bytes are not what was written. */
export class CorruptLogError extends Error {
  override readonly name = "CorruptLogError";
}

export function isCorruptLog(error: unknown): boolean {
  const code = error instanceof Database.SqliteError ? error.code : "";
  return error instanceof CorruptLogError || code.startsWith("SQLITE_CORRUPT") || code === "SQLITE_NOTADB";
}

/** A log has the first format until it holds a verdict, so that until then the first release can open it. */
const FIRST_FORMAT = 1;
const FORMAT_VERSION = 2;
const SCHEMA = `
  CREATE TABLE replica (round INTEGER NOT NULL, trusted INTEGER NOT NULL, checksum INTEGER NOT NULL);
  INSERT INTO replica VALUES (0, 0, ${checksumOf([0, 0])});
  CREATE TABLE checkpoint (only INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, value BLOB NOT NULL);
  -- Every row but the last is decided. The last is only accepted, unless its round is NULL.
  CREATE TABLE instance (number INTEGER PRIMARY KEY, round INTEGER, checksum INTEGER NOT NULL, value BLOB NOT NULL);
  PRAGMA user_version = ${FIRST_FORMAT};`;

const MiB = 1024 * 1024;
const READ_BYTES = 2 * MiB;
const READ_INSTANCES = 2048;
const ROW_BYTES = 1024;
/** The most that is deleted at once, since that holds the thread that sends heartbeats. */
const DROP_BYTES = 32 * MiB;
const DROP_PAUSE_MS = 5;

/** How much of the log before its checkpoint is kept: for a replica that is away, and for one that is catching up. */
interface Retention {
  readonly alwaysBytes: number;
  readonly atMostBytes: number;
}

const DEFAULT_RETENTION: Retention = { alwaysBytes: 64 * MiB, atMostBytes: 2048 * MiB };

interface CheckedRow {
  readonly checksum: number;
  readonly value: Buffer;
}

interface InstanceRow extends CheckedRow {
  readonly number: number;
  readonly round: number | null;
}

interface ReplicaRow {
  readonly round: number;
  readonly trusted: number;
  readonly checksum: number;
}

/**
 * The log as one SQLite file. SQLite appends each commit to its write-ahead file without syncing; `sync` then syncs
 * that file on the thread pool. That is what synchronous=FULL does, without holding up the event loop.
 */
export class SqliteLog implements Log {
  oldest = 1;
  readonly #db: Database.Database;
  readonly #wal: WriteAhead;
  readonly #write: (records: readonly StoreRecord<Decision>[]) => void;
  readonly #range: Database.Statement<[number, number], InstanceRow>;
  readonly #pins = new Set<{ readonly from: number }>();
  #dropping: NodeJS.Timeout | undefined;

  constructor(
    file: string,
    private readonly onError: (error: Error) => void,
    private readonly retention: Retention = DEFAULT_RETENTION,
  ) {
    const db = new Database(file, { timeout: 0 });
    try {
      prepareFile(db, file);
      this.#db = db;
      this.#range = db.prepare("SELECT * FROM instance WHERE number BETWEEN ? AND ? ORDER BY number");
      this.#write = this.#writer();
      this.#findOldest();
      this.#wal = new WriteAhead(db);
      // What an earlier run wrote but never synced is about to be relied on.
      this.#wal.syncNow();
      syncFolder(dirname(file));
    } catch (error) {
      db.close();
      throw error;
    }
  }

  get isEmpty(): boolean {
    const { decided, accepted } = this.load();
    return decided === 0 && accepted === undefined;
  }

  load(): ReturnType<Log["load"]> {
    const { round, trusted } = this.#replicaRow();
    const checkpoint = this.checkpoint();
    const covered = checkpoint?.instance ?? 0;
    const last = this.#db.prepare<[], InstanceRow>("SELECT * FROM instance ORDER BY number DESC LIMIT 1").get();
    const common = { round, trusted: trusted === 1, checkpoint };
    if (last === undefined) return { ...common, decided: covered, accepted: undefined };
    // Checked first, since its number and its round say how far the log goes.
    const value = decisionOf(last);
    if (last.number <= covered) return { ...common, decided: covered, accepted: undefined };
    if (last.round === null) return { ...common, decided: last.number, accepted: undefined };
    return { ...common, decided: last.number - 1, accepted: { round: last.round, value } };
  }

  checkpoint(): Checkpoint | undefined {
    const row = this.#db.prepare<[], CheckedRow>("SELECT * FROM checkpoint").get();
    return row && checked(checkpointCodec, row, [], "the checkpoint");
  }

  write(records: readonly StoreRecord<Decision>[]): void {
    this.#wal.writing();
    this.#write(records);
  }

  sync(done: () => void): void {
    this.#wal.sync((error) => (error ? this.onError(error) : done()));
  }

  read(first: number, last: number): Decision[] {
    const decisions: Decision[] = [];
    let bytes = 0;
    if (first < this.oldest) return decisions;
    for (const row of this.#range.iterate(first, Math.min(last, first + READ_INSTANCES - 1))) {
      if (row.number !== first + decisions.length) break;
      decisions.push(decisionOf(row));
      bytes += row.value.length;
      if (bytes >= READ_BYTES) break;
    }
    if (decisions.length === 0 && first <= last) throw new CorruptLogError(`instance ${first} is missing`);
    return decisions;
  }

  /** Every stored value after `instance`, the last of which may be only accepted. Throws where one is unreadable. */
  *decisionsAfter(instance: number): Generator<Decision> {
    for (const row of this.#range.iterate(instance + 1, Number.MAX_SAFE_INTEGER)) {
      if (row.number !== ++instance) throw new CorruptLogError(`instance ${instance} is missing`);
      yield decisionOf(row);
    }
  }

  compact(checkpoint: Checkpoint, neededFrom: number): void {
    const needed = Math.min(neededFrom, ...Array.from(this.#pins, (pin) => pin.from));
    const sizes = this.#db
      .prepare<[number], [number, number]>(
        `SELECT number, length(value) + ${ROW_BYTES} FROM instance WHERE number <= ? ORDER BY number`,
      )
      .raw()
      .all(checkpoint.instance);
    let keptBytes = sizes.reduce((sum, [, bytes]) => sum + bytes, 0);
    let droppedBytes = 0;
    const steps: number[] = [];
    for (const [number, bytes] of sizes) {
      if (keptBytes <= (number >= needed ? this.retention.atMostBytes : this.retention.alwaysBytes)) break;
      steps[Math.floor(droppedBytes / DROP_BYTES)] = number;
      keptBytes -= bytes;
      droppedBytes += bytes;
    }
    this.#wal.writing();
    this.#db.transaction(() => this.#replaceThrough(steps.shift() ?? 0, checkpoint))();
    this.#dropLater(steps);
  }

  /** Takes over another's checkpoint and writes `records`, durably and at once. `round` is that other replica's. */
  install(checkpoint: Checkpoint, round: number, records: readonly StoreRecord<Decision>[] = []): void {
    this.#wal.writing();
    this.#db.transaction(() => {
      this.#changeReplica({ round: Math.max(round, this.#replicaRow().round) });
      this.#write(records);
      this.#replaceThrough(checkpoint.instance, checkpoint);
    })();
    this.#wal.syncNow();
  }

  /** Keeps the instances from `from` on, up to the retention's bound, until the returned function is called. */
  pin(from: number): () => void {
    const pin = { from };
    this.#pins.add(pin);
    return () => void this.#pins.delete(pin);
  }

  close(): void {
    clearTimeout(this.#dropping);
    if (this.#db.open) this.#wal.close();
  }

  #writer(): (records: readonly StoreRecord<Decision>[]) => void {
    const put = this.#db.prepare("INSERT OR REPLACE INTO instance VALUES (?, ?, ?, ?)");
    let format = this.#db.pragma("user_version", { simple: true });
    const writeOne = (record: StoreRecord<Decision>): void => {
      if (record.type === "round") this.#changeReplica({ round: record.round });
      else if (record.type === "trusted") this.#changeReplica({ trusted: record.trusted ? 1 : 0 });
      else {
        if (format !== FORMAT_VERSION && typeof record.value.second !== "number") {
          this.#db.pragma(`user_version = ${FORMAT_VERSION}`);
          format = FORMAT_VERSION;
        }
        const value = encode(decisionCodec, record.value);
        const round = record.type === "accepted" ? record.round : null;
        put.run(record.instance, round, checksumOf([record.instance, round], value), value);
      }
    };
    const writeAll = this.#db.transaction((records: readonly StoreRecord<Decision>[]) => records.forEach(writeOne));
    return (records) => (records.length === 1 ? records.forEach(writeOne) : writeAll(records));
  }

  #replaceThrough(instance: number, checkpoint: Checkpoint): void {
    const encoded = encode(checkpointCodec, checkpoint);
    this.#db.prepare("INSERT OR REPLACE INTO checkpoint VALUES (1, ?, ?)").run(checksumOf([], encoded), encoded);
    this.#dropThrough(instance);
  }

  #dropThrough(instance: number): void {
    this.#db.prepare("DELETE FROM instance WHERE number <= ?").run(instance);
    this.#findOldest();
  }

  /** Deletes through each of these instances in turn, and lets other work in between. */
  #dropLater(steps: number[]): void {
    clearTimeout(this.#dropping);
    if (steps.length === 0) return;
    this.#dropping = setTimeout(() => {
      try {
        if (!this.#wal.checkpointing) {
          this.#wal.writing();
          this.#dropThrough(steps.shift() ?? 0);
        }
        this.#dropLater(steps);
      } catch (error) {
        this.onError(error as Error);
      }
    }, DROP_PAUSE_MS).unref();
  }

  #findOldest(): void {
    const first = this.#db.prepare<[], number | null>("SELECT min(number) FROM instance").pluck().get();
    this.oldest = first ?? (this.checkpoint()?.instance ?? 0) + 1;
  }

  #replicaRow(): ReplicaRow {
    const row = this.#db.prepare<[], ReplicaRow>("SELECT * FROM replica").get();
    if (row === undefined) throw new CorruptLogError("the replica's row is missing");
    if (checksumOf([row.round, row.trusted]) === row.checksum) return row;
    throw new CorruptLogError("the replica's row fails its checksum");
  }

  #changeReplica(change: Partial<ReplicaRow>): void {
    const { round, trusted } = { ...this.#replicaRow(), ...change };
    const update = this.#db.prepare("UPDATE replica SET round = ?, trusted = ?, checksum = ?");
    update.run(round, trusted, checksumOf([round, trusted]));
  }
}

function prepareFile(db: Database.Database, file: string): void {
  db.pragma("locking_mode = EXCLUSIVE");
  db.pragma("journal_mode = WAL");
  db.pragma("synchronous = NORMAL");
  db.pragma("cache_size = -1024");
  // For the checkpoint that SQLite makes when it closes the file. On macOS a plain sync stops at the drive's cache.
  db.pragma("checkpoint_fullfsync = ON");
  const version = db.pragma("user_version", { simple: true });
  if (version === 0) db.transaction(() => db.exec(SCHEMA))();
  else if (version !== FIRST_FORMAT && version !== FORMAT_VERSION) {
    throw new UserError(`${file} has log format ${version}, and this release reads ${FORMAT_VERSION}; upgrade eropsar`);
  }
}

/** Over every column of a row: a changed round could undo a decision as surely as a changed value. */
function checksumOf(numbers: readonly (number | null)[], value?: Buffer): number {
  const start = crc32(JSON.stringify(numbers));
  return value === undefined ? start : crc32(value, start);
}

function decisionOf(row: InstanceRow): Decision {
  return checked(decisionCodec, row, [row.number, row.round], `instance ${row.number}`);
}

function checked<T>(codec: Codec<T>, { value, checksum }: CheckedRow, numbers: (number | null)[], what: string): T {
  if (!Buffer.isBuffer(value) || checksumOf(numbers, value) !== checksum) {
    throw new CorruptLogError(`${what} fails its checksum`);
  }
  try {
    return decode(codec, value);
  } catch (error) {
    throw error instanceof DecodeError ? new CorruptLogError(`${what} cannot be read: ${error.message}`) : error;
  }
}

/** Makes the names in a folder survive a power cut. */
export function syncFolder(folder: string): void {
  if (process.platform === "win32") return;
  const handle = openSync(folder, "r");
  try {
    fsyncSync(handle);
  } finally {
    closeSync(handle);
  }
}
