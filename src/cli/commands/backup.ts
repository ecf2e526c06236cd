import { existsSync, renameSync, rmSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import type { Command } from "commander";
import { decode } from "../../base/codec.js";
import { messageOf, UserError } from "../../base/errors.js";
import { type AdminClient, adminOf, type Target } from "../../replica/admin/client.js";
import { checkpointCodec } from "../../scheduling/codecs.js";
import { checkStateFile } from "../../state/state-view.js";
import { type BackupLabel, isBackup, sealBackup } from "../../storage/backup-file.js";
import { syncFolder } from "../../storage/sqlite-log.js";
import { Download } from "../../transport/snapshot-stream.js";
import { addCommand, EXIT_FAILURE, type Flags, interruption, print } from "../command.js";

export function register(program: Command): void {
  const summary = "save the state of a running group to a file";
  addCommand(program, "backup <file>", summary, "eropsar backup shop.backup --config shop.yaml")
    .withConfig()
    .withJson()
    .action(async (file: string, options: Flags) => {
      const { position } = await backUp(adminOf(options), resolve(file));
      const result = { file: resolve(file), position, bytes: statSync(file).size };
      print(options, result, ({ bytes }) => `saved the state at position ${position} to ${file} (${bytes} bytes)`);
    });
}

async function backUp(admin: AdminClient, file: string): Promise<BackupLabel> {
  if (!existsSync(dirname(file))) throw new UserError(`the folder ${dirname(file)} does not exist`);
  if (existsSync(file) && statSync(file).size > 0 && !(await isBackup(file))) {
    throw new UserError(`${file} exists and is not a backup; choose another name`);
  }
  const partial = `${file}.${process.pid}.partial`;
  interruption().addEventListener("abort", () => {
    rmSync(partial, { force: true });
    process.exit(EXIT_FAILURE);
  });
  const reasons = new Set<string>();
  // The coordinator has the most to do, so it is asked last.
  for (const replica of (await admin.ready()).toReversed()) {
    try {
      const label = await download(admin, replica, partial);
      await sealBackup(partial, label);
      renameSync(partial, file);
      syncFolder(dirname(file));
      return label;
    } catch (error) {
      reasons.add(messageOf(error));
      rmSync(partial, { force: true });
    }
  }
  throw new UserError(`no backup was written\n  ${[...reasons].join("\n  ")}`);
}

async function download(admin: AdminClient, replica: Target, file: string): Promise<BackupLabel> {
  const takenAt = Date.now();
  await admin.call(replica, "CatchUp", {});
  const manifest = await new Download(file).take(admin.backupFrames(replica));
  const { position } = await checkStateFile(file);
  const { lineage } = decode(checkpointCodec, manifest.checkpoint);
  return { cluster: admin.config.cluster, lineage, position, takenAt };
}
