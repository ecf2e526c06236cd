import type { Command } from "commander";
import { loadConfig, replicaOf } from "../../config/config.js";
import { AdminClient } from "../../replica/admin/client.js";
import { addCommand, type Flags } from "../command.js";

export function register(program: Command): void {
  for (const name of ["freeze", "unfreeze"] as const) addFreeze(program, name);
}

function addFreeze(program: Command, name: "freeze" | "unfreeze"): void {
  const frozen = name === "freeze";
  const summary = frozen ? "cut a replica off from its peers, to test failover" : "let a frozen replica catch up";
  addCommand(program, name, summary, `eropsar ${name} --config shop.yaml --id b`)
    .withConfig()
    .requiredOption("--id <id>", "the replica")
    .action(async (options: Flags & { id: string }) => {
      const config = loadConfig(options.config);
      await new AdminClient(config).call(replicaOf(config, options.id), "SetFrozen", { frozen });
      console.log(`replica ${options.id} is ${frozen ? "frozen" : "taking part again"}`);
    });
}
