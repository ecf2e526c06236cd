import { randomBytes } from "node:crypto";
import { readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Config } from "../config/config.js";
import { syncFolder } from "./sqlite-log.js";

// A restore or a recovery founds the group anew. Its lineage says when, so that the replicas of the group before it
// can tell that they are the ones to give way.

const MARKER = "refounded";

/** When the group was founded anew, in milliseconds of Unix time; 0 if it never was. */
export function epochOf(lineage: string): number {
  return Number(/^refounded-(\d{1,15})\//.exec(lineage)?.[1] ?? 0);
}

/** A lineage that is later than `epoch`, whatever the clock says. */
export function lineageAfter(epoch: number): string {
  return `refounded-${Math.max(Date.now(), epoch + 1)}/${randomBytes(8).toString("hex")}`;
}

export interface Refounding {
  readonly epoch: number;
  /** Where it is noted. */
  readonly file: string;
}

/** The latest that any replica's directory on this machine knows of. */
export function latestRefounding({ dataDir, replicas }: Config): Refounding | undefined {
  const noted = replicas.flatMap(({ id }) => {
    const file = join(dataDir, id, MARKER);
    try {
      return [{ epoch: epochOf(readFileSync(file, "utf8")), file }];
    } catch (error) {
      // Another replica's directory may belong to another user.
      if (["ENOENT", "ENOTDIR", "EACCES"].includes((error as NodeJS.ErrnoException).code ?? "")) return [];
      throw error;
    }
  });
  return noted.sort((a, b) => b.epoch - a.epoch)[0];
}

export function noteRefounding(folder: string, lineage: string): Refounding {
  const file = join(folder, MARKER);
  writeFileSync(`${file}.new`, `${lineage}\n`, { flush: true });
  renameSync(`${file}.new`, file);
  syncFolder(folder);
  return { epoch: epochOf(lineage), file };
}
