import type { Command } from "commander";
import { addCommand } from "../command.js";

export function register(program: Command): void {
  addCommand(
    program,
    "demo",
    "run the shop on three replicas, and show preemption and a crash",
    "eropsar demo",
    "eropsar demo --watch",
  )
    .option("--watch", "then keep it running under light load, for the console, until Ctrl-C")
    .action(async ({ watch = false }: { watch?: boolean }) => (await import("../demo/demo.js")).runDemo(watch));
}
