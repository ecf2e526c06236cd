import { createHash } from "node:crypto";
import { createReadStream, existsSync } from "node:fs";
import { join } from "node:path";
import { UserError } from "../base/errors.js";
import type { Config } from "../config/config.js";
import { UnusableStateError } from "../driver/incarnation.js";
import type { DriverSettings } from "../driver/ports.js";
import { importState } from "../state/initial-state.js";
import type { StateSchema } from "../state/state-file.js";
import { statePosition } from "../state/state-view.js";
import { type DataDirectory, lastStateIn } from "../storage/data-directory.js";
import { epochOf, type Refounding } from "../storage/lineage.js";
import type { SqliteLog } from "../storage/sqlite-log.js";

interface FirstStateOptions {
  readonly config: Config;
  readonly directory: DataDirectory;
  readonly service: StateSchema;
  readonly log: SqliteLog;
  readonly join: boolean;
  readonly refounding: Refounding | undefined;
}

type Start = Pick<DriverSettings, "mayFound" | "genesis">;

/** No lineage starts from this state, so whichever group the replica hears of must give it a snapshot. */
const NO_GENESIS = "none";

/** Checks that the files belong together, and imports `initialState` where the replica has no past yet. */
export async function prepareFirstState(options: FirstStateOptions): Promise<Start> {
  const { config, directory, log, refounding } = options;
  const { checkpoint, decided } = log.load();
  const lineage = checkpoint?.lineage ?? "";
  if (refounding && !log.isEmpty && epochOf(lineage) < refounding.epoch) throw outdated(directory, refounding);
  if (decided > 0) {
    if (!directory.hasState) throw new UnusableStateError("the state is missing");
    return { mayFound: false, genesis: "" };
  }
  if (directory.hasState && statePosition(directory.stateFile) > 0) return { mayFound: false, genesis: NO_GENESIS };

  // A replica that has set its data aside had a past, and must not found a group without it.
  if (!directory.hasState && lastStateIn(directory.path)) throw new UnusableStateError("the state is missing");

  // Nothing has run on it, and it may be from another initialState than today's.
  directory.removeState();
  if (refounding) return { mayFound: false, genesis: NO_GENESIS };
  if (config.initialState === undefined) return { mayFound: !options.join, genesis: "" };
  if (options.join) return { mayFound: false, genesis: NO_GENESIS };
  return { mayFound: true, genesis: await importFirstState(options, config.initialState) };
}

export function outdated(directory: DataDirectory, { epoch, file }: Refounding): UserError {
  return new UserError(
    `the group was restored or recovered at ${new Date(epoch).toISOString()} (see ${file}), and the data in ` +
      `${directory.path} is from before; move that folder away and start this replica with --join`,
  );
}

/** Returns the name of that state. */
async function importFirstState({ directory, service }: FirstStateOptions, file: string): Promise<string> {
  const imported = join(directory.transferFolder, "first.db");
  await importState(file, imported, service);
  directory.replaceState(imported);
  const hash = createHash("sha256");
  // A database in WAL mode may hold its latest rows in the second file.
  for (const part of [file, `${file}-wal`].filter((each) => existsSync(each))) {
    for await (const chunk of createReadStream(part)) hash.update(chunk);
  }
  return hash.digest("hex").slice(0, 32);
}
