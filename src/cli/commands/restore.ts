import { join } from "node:path";
import type { Command } from "commander";
import { present, UserError } from "../../base/errors.js";
import { loadConfig, replicaOf } from "../../config/config.js";
import { refound, remainsOf } from "../../replica/offline/refound.js";
import { hasLog, nextSteps, withLog, withStoppedGroup } from "../../replica/offline/stopped-group.js";
import { checkStateFile } from "../../state/state-view.js";
import { unpackBackup } from "../../storage/backup-file.js";
import { holdsState } from "../../storage/data-directory.js";
import { addCommand, type Flags } from "../command.js";

export function register(program: Command): void {
  const summary = "start a new group from a backup; run it for one replica only";
  addCommand(program, "restore <file>", summary, "eropsar restore shop.backup --config shop.yaml --id a")
    .withConfig()
    .option("--id <id>", "the replica that takes the backup (default: the first)")
    .action(restore);
}

async function restore(file: string, options: Flags & { id?: string }): Promise<void> {
  const config = loadConfig(options.config);
  const self = replicaOf(config, options.id ?? present(config.replicas[0], "a replica").id);
  await withStoppedGroup(config, self.id, async (directory) => {
    const folders = config.replicas.map(({ id }) => join(config.dataDir, id));
    const used = folders.filter(
      (folder) => holdsState(folder) || (folder === directory.path && hasLog(directory.logFile)),
    );
    if (used.length > 0) {
      throw new UserError(
        `there is data in ${used.join(", ")}; move it away first. A backup is restored once, and the other replicas copy it`,
      );
    }
    const state = join(directory.transferFolder, "restored.db");
    const { cluster, lineage, takenAt } = await unpackBackup(file, state);
    const { position } = await checkStateFile(state);
    directory.replaceState(state);
    const remains = remainsOf(undefined, self, position);
    withLog(directory.logFile, (log) => refound({ config, self, directory, log, lineage, remains }));
    const origin = `cluster ${cluster} at position ${position}, as of ${new Date(takenAt).toISOString()}`;
    console.log(`Replica ${self.id} now has the state of ${origin}.\n${nextSteps(config, self.id)}`);
  });
}
