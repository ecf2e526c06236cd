import type { Command } from "commander";
import { registerFreeze } from "./freeze.js";

export function register(program: Command): void {
  registerFreeze(program, "unfreeze");
}
