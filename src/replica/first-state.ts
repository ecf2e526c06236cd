import { createHash } from "node:crypto";
import { createReadStream, existsSync } from "node:fs";
import { join } from "node:path";
import { UserError } from "../base/errors.js";
import type { Config } from "../config/config.js";
import { importState } from "../execution/import-state.js";
import type { DataDirectory } from "../storage/data-directory.js";
import type { Log } from "../storage/log.js";
import { UnusableStateError } from "./run.js";

/** Imports `initialState` where the replica has no past yet. Returns the name of the state that it starts from. */
export async function prepareFirstState(config: Config, directory: DataDirectory, log: Log): Promise<string> {
  const { checkpoint, decided } = log.load();
  if (checkpoint !== undefined || decided > 0) {
    if (!directory.hasState) throw new UnusableStateError("the state is missing");
    return "";
  }
  if (config.initialState === undefined) return "";
  if (!existsSync(config.initialState)) {
    throw new UserError(`initialState ${config.initialState} does not exist; a replica that joins a group needs none`);
  }
  if (!directory.hasState) {
    const imported = join(directory.transferFolder, "first.db");
    await importState(config.initialState, imported);
    directory.replaceState(imported);
  }
  const hash = createHash("sha256");
  for await (const chunk of createReadStream(config.initialState)) hash.update(chunk);
  return hash.digest("hex").slice(0, 32);
}
