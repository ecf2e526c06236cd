import { rmSync } from "node:fs";
import { parentPort } from "node:worker_threads";
import Database from "better-sqlite3";
import { packError } from "../faults.js";
import { checkPages, namingFile, openForReading, readMeta } from "../state-file.js";
import { digestOf } from "./digest.js";
import { PINNED, type ScanAnswer, type ScanOrder, type ScanResult, STOP } from "./scanner.js";

const PAGES_PER_STEP = 1000;

async function perform({ scan, flags }: ScanOrder): Promise<ScanResult> {
  const checkStop = (): void => {
    if (Atomics.load(flags, STOP) === 1) throw new Error("the execution is closed");
  };
  const native = openForReading(scan.file);
  try {
    native.pragma("cache_size = -1000");
    native.exec("BEGIN");
    const { position } = readMeta(native);
    parentPort?.postMessage(PINNED);
    if (scan.type === "check") checkPages(native);
    if (scan.type === "snapshot") await copy(native, scan.toFile, checkStop);
    return { position, digest: scan.type === "digest" ? digestOf(native, checkStop) : "" };
  } catch (error) {
    throw namingFile(scan.file, error);
  } finally {
    native.close();
  }
}

/** Page by page, because VACUUM INTO may renumber rowids. */
async function copy(native: Database.Database, toFile: string, checkStop: () => void): Promise<void> {
  const removeCopy = (): void => {
    for (const suffix of ["", "-journal", "-wal", "-shm"]) rmSync(toFile + suffix, { force: true });
  };
  removeCopy();
  try {
    await native.backup(toFile, {
      progress() {
        checkStop();
        return PAGES_PER_STEP;
      },
    });
    // Out of WAL mode, reading the copy leaves no files beside it.
    const copied = new Database(toFile);
    copied.pragma("journal_mode = DELETE");
    copied.close();
  } catch (error) {
    removeCopy();
    throw error;
  }
}

parentPort?.on("message", async (order: ScanOrder) => {
  const answer: ScanAnswer = await perform(order).then(
    (result) => ({ result }),
    (error) => ({ error: packError(error) }),
  );
  parentPort?.postMessage(answer);
});
