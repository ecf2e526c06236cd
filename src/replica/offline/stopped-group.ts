import { join } from "node:path";
import { UserError } from "../../base/errors.js";
import type { Config } from "../../config/config.js";
import { CorruptStateError } from "../../state/faults.js";
import { DataDirectory } from "../../storage/data-directory.js";
import { isCorruptLog, SqliteLog } from "../../storage/sqlite-log.js";
import { AdminClient } from "../admin/client.js";

/** Holds a replica's directory for `restore` or `recover`, which need every replica stopped. */
export async function withStoppedGroup(
  config: Config,
  id: string,
  work: (directory: DataDirectory) => Promise<void>,
): Promise<void> {
  const running = (await new AdminClient(config).survey())
    .filter((survey) => survey.running)
    .map((survey) => survey.id);
  if (running.length > 0) throw new UserError(`stop every replica first; still running: ${running.join(", ")}`);
  await withDirectory(config, id, "use another replica or backup", work);
}

/** Holds the directory of a stopped replica. `ifCorrupt` is the advice for a state that cannot be used. */
export async function withDirectory(
  config: Config,
  id: string,
  ifCorrupt: string,
  work: (directory: DataDirectory) => Promise<void>,
): Promise<void> {
  const directory = new DataDirectory(join(config.dataDir, id), config.cluster, id);
  try {
    await work(directory);
  } catch (error) {
    throw error instanceof CorruptStateError ? new UserError(`${error.message}; ${ifCorrupt}`) : error;
  } finally {
    directory.emptyTransferFolder();
    directory.close();
  }
}

export function withLog<T>(file: string, use: (log: SqliteLog) => T): T {
  const log = new SqliteLog(file, () => {});
  try {
    return use(log);
  } finally {
    log.close();
  }
}

/** Whether the log has a past, readable or not. */
export function hasLog(file: string): boolean {
  try {
    return withLog(file, (log) => !log.isEmpty);
  } catch (error) {
    if (isCorruptLog(error)) return true;
    throw error;
  }
}

export function nextSteps({ replicas }: Config, id: string): string {
  const others = replicas.filter((replica) => replica.id !== id);
  const joins = others.map((other) => `  eropsar serve --id ${other.id} --join`);
  const rest = others.length === 0 ? [] : ["Then start the others, each with an empty data directory:", ...joins];
  return ["Start it first:", `  eropsar serve --id ${id}`, ...rest].join("\n");
}
