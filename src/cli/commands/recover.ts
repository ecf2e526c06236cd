import { join } from "node:path";
import type { Command } from "commander";
import { UserError } from "../../base/errors.js";
import { loadConfig, replicaOf } from "../../config/config.js";
import { checkStateFile } from "../../execution/state-view.js";
import { refound, remainsOf } from "../../replica/snapshots/refound.js";
import { holdsState } from "../../storage/data-directory.js";
import { addCommand, type ConfigOptions, configOption } from "../command.js";
import { nextSteps, withStoppedGroup } from "../refounding.js";

export function register(program: Command): void {
  const summary = "start a new group from one survivor, after a majority is lost for good";
  addCommand(program, "recover", summary, "eropsar recover --config shop.yaml --id a --force")
    .addOption(configOption())
    .requiredOption("--id <id>", "the survivor")
    .option("--force", "do it; without this, only show how far the survivor got")
    .action(recover);
}

async function recover(options: ConfigOptions & { id: string; force?: boolean }): Promise<void> {
  const config = loadConfig(options.config);
  const self = replicaOf(config, options.id);
  const folder = join(config.dataDir, self.id);
  const noState = new UserError(`${folder} has no usable state; recover another replica, or restore a backup`);
  if (!holdsState(folder)) throw noState;
  await withStoppedGroup(config, self.id, async (directory, log) => {
    const { position } = await checkStateFile(directory.stateFile);
    const remains = remainsOf(log, self, position);
    if (position < remains.base.gep) throw noState;
    const { history, instance, lineage } = remains.schedule;
    console.log(`Replica ${self.id} has everything up to position ${history.gep} (decision ${instance}).`);
    if (!options.force) {
      throw new UserError(
        "nothing was changed. Recovery loses any call that only the lost replicas knew of; " +
          "choose the survivor with the highest position, and add --force",
      );
    }
    refound({ config, self, directory, log, lineage, remains });
    console.log(`It is now the only voter of a new group.\n${nextSteps(config, self.id)}`);
  });
}
