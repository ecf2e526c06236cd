import { join } from "node:path";
import { messageOf, UserError } from "../base/errors.js";
import type { Config } from "../config/config.js";
import { CorruptStateError } from "../execution/start.js";
import { DataDirectory } from "../storage/data-directory.js";
import { isCorruptLog, SqliteLog } from "../storage/sqlite-log.js";
import { AdminClient } from "./admin-client.js";

/** Opens a replica's files for `restore` or `recover`, which need every replica stopped. */
export async function withStoppedGroup(
  config: Config,
  id: string,
  work: (directory: DataDirectory, log: SqliteLog) => Promise<void>,
): Promise<void> {
  const running = (await new AdminClient(config).survey())
    .filter((survey) => survey.running)
    .map((survey) => survey.id);
  if (running.length > 0) throw new UserError(`stop every replica first; still running: ${running.join(", ")}`);
  const directory = new DataDirectory(join(config.dataDir, id), config.cluster, id);
  let log: SqliteLog | undefined;
  try {
    log = new SqliteLog(directory.logFile, () => {});
    await work(directory, log);
  } catch (error) {
    if (error instanceof CorruptStateError) throw new UserError(`${error.message}; use another replica or backup`);
    if (!isCorruptLog(error)) throw error;
    const fix = "use another replica, or move log.db and log.db-wal away to go on from the state alone";
    throw new UserError(`${directory.logFile} is damaged (${messageOf(error)}); ${fix}`);
  } finally {
    log?.close();
    directory.close();
  }
}

export function nextSteps({ replicas }: Config, id: string): string {
  const others = replicas.filter((replica) => replica.id !== id);
  const joins = others.map((other) => `  eropsar serve --id ${other.id} --join`);
  const rest = others.length === 0 ? [] : ["Then start the others, each with an empty data directory:", ...joins];
  return ["Start it first:", `  eropsar serve --id ${id}`, ...rest].join("\n");
}
