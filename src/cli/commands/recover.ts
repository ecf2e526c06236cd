import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Command } from "commander";
import { messageOf, UserError } from "../../base/errors.js";
import { loadConfig, type ReplicaConfig, replicaOf } from "../../config/config.js";
import { CrashLoops } from "../../driver/crash-loops.js";
import { type Remains, refound, remainsOf, withoutRequest } from "../../replica/offline/refound.js";
import { salvageState } from "../../replica/offline/salvage.js";
import { hasLog, nextSteps, withLog, withStoppedGroup } from "../../replica/offline/stopped-group.js";
import { checkStateFile } from "../../state/state-view.js";
import { asideOf, lastStateIn } from "../../storage/data-directory.js";
import { isCorruptLog } from "../../storage/sqlite-log.js";
import { addCommand, type Flags, printable } from "../command.js";

export function register(program: Command): void {
  const summary = "start a new group from one survivor, after a majority is lost or all are damaged";
  addCommand(program, "recover", summary, "eropsar recover --config shop.yaml --id a --force")
    .withConfig()
    .requiredOption("--id <id>", "the survivor")
    .option("--force", "do it; without this, only show how far the survivor got, and what would be lost")
    .action(recover);
}

async function recover(options: Flags & { id: string; force?: boolean }): Promise<void> {
  const config = loadConfig(options.config);
  const self = replicaOf(config, options.id);
  const folder = join(config.dataDir, self.id);
  const noState = new UserError(`${folder} has no usable state; recover another replica, or restore a backup`);
  const state = lastStateIn(folder);
  if (state === undefined) throw noState;
  await withStoppedGroup(config, self.id, async (directory) => {
    const salvage = await salvageState(state, directory, config.service);
    const { position } = await checkStateFile(salvage?.file ?? state);
    const crashLoops = new CrashLoops(directory.attemptsFile);
    const logFile = lastLog(directory.logFile);
    const { remains, left } = withoutRequest(remainsIn(logFile, self, position), crashLoops.killer);
    if (position < remains.base.gep) throw noState;

    const { history, instance, lineage } = remains.schedule;
    const findings = [...(salvage?.findings ?? [])];
    if (remains.damage) findings.push(`the log is damaged (${remains.damage}), and calls after that point are lost`);
    if (left) findings.push(`${left} kills the executor, and is left out with its writes`);
    const reach = `everything up to position ${history.gep} (decision ${instance})`;
    console.log(`Replica ${self.id} has ${reach}${findings.length === 0 ? "." : ", except that:"}`);
    for (const finding of findings) console.log(`  ${printable(finding)}`);
    if (!options.force) {
      throw new UserError(
        "nothing was changed. Recovery loses any call that only the lost replicas knew of; " +
          "choose the survivor with the highest position, and add --force",
      );
    }

    if (salvage) {
      console.log(`The state as it was is kept as ${directory.setAside(directory.stateFile)}.`);
      directory.replaceState(salvage.file);
    }
    if (remains.damage && logFile === directory.logFile) directory.setAside(directory.logFile);
    withLog(directory.logFile, (log) => refound({ config, self, directory, log, lineage, remains }));
    crashLoops.forget();
    console.log(`It is now the only voter of a new group.\n${nextSteps(config, self.id)}`);
  });
}

/** An empty log may stand in the place of one that was set aside and never replaced. */
function lastLog(logFile: string): string {
  return existsSync(asideOf(logFile)) && !hasLog(logFile) ? asideOf(logFile) : logFile;
}

function remainsIn(logFile: string, self: ReplicaConfig, position: number): Remains {
  try {
    return withLog(logFile, (log) => remainsOf(log, self, position));
  } catch (error) {
    if (!isCorruptLog(error)) throw error;
    return { ...remainsOf(undefined, self, position), damage: messageOf(error) };
  }
}
