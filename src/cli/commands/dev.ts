import type { Command } from "commander";
import { addCommand } from "../command.js";
import type { DevOptions } from "../dev-session.js";

export function register(program: Command): void {
  addCommand(
    program,
    "dev",
    "run all replicas on this machine, and restart them when the service changes",
    "eropsar dev",
    "eropsar dev --config config/shop.yaml",
  )
    .withConfig()
    .option("--no-build", "do not compile src/*.ts into dist/; watch dist/ instead")
    .option("--no-check", "do not run calls twice to check that handlers are deterministic")
    .action(async (options: DevOptions) => (await import("../dev-session.js")).runDev(options));
}
