import { join } from "node:path";
import type { Command } from "commander";
import { UserError } from "../../base/errors.js";
import { loadConfig, replicaOf } from "../../config/config.js";
import { AdminClient } from "../../replica/admin/client.js";
import { compactFiles } from "../../replica/offline/compaction.js";
import { withDirectory } from "../../replica/offline/stopped-group.js";
import { holdsState } from "../../storage/data-directory.js";
import { addCommand, type Flags } from "../command.js";

export function register(program: Command): void {
  const summary = "give back the free space in a stopped replica's files, while the others serve";
  addCommand(program, "compact", summary, "eropsar compact --config shop.yaml --id a")
    .withConfig()
    .requiredOption("--id <id>", "the replica, which must be on this machine")
    .action(compact);
}

async function compact(options: Flags & { id: string }): Promise<void> {
  const config = loadConfig(options.config);
  const self = replicaOf(config, options.id);
  const folder = join(config.dataDir, self.id);
  if (!holdsState(folder)) throw new UserError(`${folder} holds no state`);
  if ((await new AdminClient(config).survey()).some(({ id, running }) => id === self.id && running)) {
    throw new UserError(`stop replica ${self.id} first, and start it again afterwards; the others go on serving`);
  }
  await withDirectory(config, self.id, "start the replica, which then repairs itself", async (directory) => {
    const { before, after } = compactFiles(directory);
    console.log(`Replica ${self.id} had ${before} bytes of state and log, and now has ${after}.`);
  });
}
