import { rmSync } from "node:fs";
import { parentPort } from "node:worker_threads";
import Database from "better-sqlite3";
import { packError } from "../packed-errors.js";
import { checkPages, namingFile, openForReading, readMeta } from "../state-file.js";
import { digestOf } from "./digest.js";
import { type ChoreAnswer, type ChoreOrder, type ChoreResult, PINNED, STOP } from "./scanner.js";

const PAGES_PER_STEP = 1000;

async function perform({ chore, flags }: ChoreOrder): Promise<ChoreResult> {
  const checkStop = (): void => {
    if (Atomics.load(flags, STOP) === 1) throw new Error("the execution is closed");
  };
  const native = openForReading(chore.file);
  try {
    native.pragma("cache_size = -1000");
    native.exec("BEGIN");
    const { position } = readMeta(native);
    parentPort?.postMessage(PINNED);
    if (chore.type === "check") checkPages(native);
    if (chore.type === "snapshot") await copy(native, chore.toFile, checkStop);
    return { position, digest: chore.type === "digest" ? digestOf(native, checkStop) : "" };
  } catch (error) {
    throw namingFile(chore.file, error);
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

parentPort?.on("message", async (order: ChoreOrder) => {
  const answer: ChoreAnswer = await perform(order).then(
    (result) => ({ result }),
    (error) => ({ error: packError(error) }),
  );
  parentPort?.postMessage(answer);
});
