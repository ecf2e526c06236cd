import { randomBytes } from "node:crypto";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import Database from "better-sqlite3";
import fc from "fast-check";
import { expect, test } from "vitest";
import { UserError } from "../../src/base/errors.js";
import { remainsOf } from "../../src/replica/offline/refound.js";
import { firstCheckpoint } from "../../src/scheduling/schedule.js";
import { sealBackup, unpackBackup } from "../../src/storage/backup-file.js";
import { DataDirectory } from "../../src/storage/data-directory.js";
import { CorruptLogError, SqliteLog } from "../../src/storage/sqlite-log.js";
import { Download, framesOf } from "../../src/transport/snapshot-stream.js";
import { scratchFolder } from "../support/scratch.js";
import * as any from "./arbitraries.js";

const SELF = { id: "a", address: "127.0.0.1:1", peerAddress: "127.0.0.1:2" };
const openLog = (file, retention) => new SqliteLog(file, () => {}, retention);
const edit = (file, sql) => new Database(file).exec(sql).close();

function decision(gep, submissions, first, founding) {
  const rules = { queueRequests: 10, queueBytes: 1e6, queuePerClient: 10, interrupt: true };
  const batches = [{ origin: "a", session: 7, first, submissions }];
  return { first: { time: 0, clock: 0, seed: Buffer.alloc(16), rules, founding, batches }, second: gep };
}

test("the log gives back what was written, and any changed byte of a row is a CorruptLogError", () => {
  const file = join(scratchFolder(), "log.db");
  const property = fc.property(fc.array(any.decision, { minLength: 2, maxLength: 4 }), fc.nat(), (values, at) => {
    rmSync(file, { force: true });
    const written = openLog(file);
    written.write(values.map((value, index) => ({ type: "accepted", instance: index + 1, round: 3, value })));
    written.close();
    const log = openLog(file);
    expect(log.load()).toMatchObject({ decided: values.length - 1, accepted: { round: 3, value: values.at(-1) } });
    expect(log.read(1, values.length)).toEqual(values);
    log.close();

    const db = new Database(file);
    const row = db.prepare("SELECT value FROM instance WHERE number = 1").pluck().get();
    row[at % row.length] ^= 1 << (at % 8);
    db.prepare("UPDATE instance SET value = ? WHERE number = 1").run(row);
    db.close();
    const damaged = openLog(file);
    expect(() => damaged.read(1, 1)).toThrow(CorruptLogError);
    damaged.close();
  });
  fc.assert(property, { numRuns: 15 });
});

test.each([
  "UPDATE instance SET round = 2",
  "UPDATE instance SET round = NULL",
  "UPDATE replica SET round = 2",
  "UPDATE replica SET trusted = 1",
])("a promise or a vote that has changed is a CorruptLogError: %s", (damage) => {
  const file = join(scratchFolder(), "log.db");
  const written = openLog(file);
  written.write([
    { type: "round", round: 3 },
    { type: "accepted", instance: 1, round: 3, value: decision(0, [], 1) },
  ]);
  expect(written.load()).toMatchObject({ round: 3, trusted: false, accepted: { round: 3 } });
  written.close();
  edit(file, damage);
  const damaged = openLog(file);
  expect(() => damaged.load()).toThrow(CorruptLogError);
  damaged.close();
});

test("compaction keeps the tail that a snapshot's receiver needs, but not without bound", () => {
  const log = openLog(join(scratchFolder(), "log.db"), { alwaysBytes: 10_000, atMostBytes: 100_000 });
  const growTo = (last) => {
    for (let instance = log.load().decided + 1; instance <= last; instance++) {
      log.write([{ type: "decided", instance, value: decision(0, [], 1) }]);
    }
    log.compact({ ...firstCheckpoint([]), instance: last }, Number.POSITIVE_INFINITY);
    return log.oldest;
  };
  const unpin = log.pin(5);
  expect(growTo(50)).toBe(5);
  expect(growTo(300)).toBeGreaterThan(200);
  unpin();
  expect(growTo(301)).toBeGreaterThan(290);
  log.close();
});

test("recovery counts the last accepted decision, which may be the one that released a reply", () => {
  const log = openLog(join(scratchFolder(), "log.db"));
  const hello = { type: "hello", previous: 0, forgot: false, release: { migrations: 0, methods: [] } };
  const guard = { promoteAfterMs: 0, promoteAfterDisplacements: 0 };
  const request = { type: "request", priority: 5, rank: 0, timeoutMs: 9, clientId: "", body: Buffer.of(1), ...guard };
  log.write([
    { type: "decided", instance: 1, value: decision(0, [hello, request], 1, { members: [SELF], lineage: "/old" }) },
    { type: "accepted", instance: 2, round: 1, value: decision(1, [], 3) },
  ]);
  expect(remainsOf(log, SELF, 0)).toMatchObject({ base: { gep: 0 }, schedule: { instance: 2, history: { gep: 1 } } });
  // A state from a snapshot may be further than the log.
  expect(remainsOf(log, SELF, 40).base).toMatchObject({ gep: 40, instance: 3, unstable: [] });
  log.close();
});

test("a directory or a log of a newer format is refused and left as it is", () => {
  const folder = join(scratchFolder(), "a");
  const directory = new DataDirectory(folder, "shop", "a");
  openLog(directory.logFile).close();
  directory.close();
  edit(directory.logFile, "PRAGMA user_version = 3");
  edit(join(folder, "replica.db"), "UPDATE replica SET format = 2");
  const before = readFileSync(directory.logFile);
  expect(() => openLog(directory.logFile)).toThrow(/log format 3.*upgrade eropsar/);
  expect(() => new DataDirectory(folder, "shop", "a")).toThrow(/format 2.*upgrade eropsar/);
  expect(readFileSync(directory.logFile).equals(before)).toBe(true);
});

test("a backup gives back its state and label, and is refused when changed, cut short or of a newer format", async () => {
  const state = randomBytes(200);
  const folder = scratchFolder({ backup: state });
  const [file, copy] = [join(folder, "backup"), join(folder, "copy")];
  const label = { cluster: "shop", lineage: "/1", position: 42, takenAt: Date.now() };
  await sealBackup(file, label);
  expect(await unpackBackup(file, copy)).toEqual(label);
  expect(readFileSync(copy).equals(state)).toBe(true);

  const sealed = readFileSync(file);
  const unpack = (data) => {
    writeFileSync(file, data);
    return unpackBackup(file, copy);
  };
  const cut = fc.nat(sealed.length - 1).map((length) => sealed.subarray(0, length));
  const bad = fc.oneof(any.damaged(fc.constant(sealed)), cut).filter((data) => !data.equals(sealed));
  await fc.assert(
    fc.asyncProperty(bad, (data) =>
      expect(unpack(data))
        .rejects.toThrow(UserError)
        .then(() => {}),
    ),
  );
  const [lengthAt, formatAt] = [8, 4].map((before) => sealed.lastIndexOf("eropsar backup") - before);
  const changed = (at, number) => Buffer.from(sealed).fill(number, at, at + 1);
  // A wrong length only moves the border between the state and the label.
  for (let length = 0; length < 40; length++) {
    if (length !== sealed[lengthAt]) await expect(unpack(changed(lengthAt, length))).rejects.toThrow(/is damaged/);
  }
  await expect(unpack(changed(formatAt, 2))).rejects.toThrow(/format 2.*upgrade eropsar/);
});

test("a download whose chunks are damaged, lost or repeated fails, and resumes to the exact file", async () => {
  const content = randomBytes(600_000);
  const folder = scratchFolder({ source: content });
  const manifest = { id: "one", size: content.length, position: 1, round: 1, checkpoint: Buffer.alloc(0) };
  const framesFrom = (offset) => framesOf(join(folder, "source"), manifest, offset);
  const frames = [];
  for await (const frame of framesFrom(0)) frames.push(frame);
  const mishaps = fc.integer({ min: 1, max: frames.length - 1 }).chain((at) =>
    fc.oneof(
      fc.constant(frames.toSpliced(at, 1)),
      fc.constant(frames.toSpliced(at, 0, frames[at])),
      any
        .damaged(fc.constant(frames[at]))
        .filter((frame) => !frame.equals(frames[at]))
        .map((frame) => frames.with(at, frame)),
    ),
  );
  const property = fc.asyncProperty(mishaps, async (received) => {
    const download = new Download(join(folder, "target"));
    await expect(download.take(received)).rejects.toThrow();
    await download.take(framesFrom(download.request.offset));
    expect(readFileSync(download.file).equals(content)).toBe(true);
  });
  await fc.assert(property, { numRuns: 25 });
});
