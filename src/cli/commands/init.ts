import type { Command } from "commander";
import { addCommand } from "../command.js";

export function register(program: Command): void {
  addCommand(program, "init", "write a replicated service in TypeScript to start from", "eropsar init my-service")
    .argument("[folder]", "where to write it", ".")
    .action(async (folder: string) => {
      const written = (await import("../new-project.js")).createProject(folder);
      console.log(`Wrote ${written.join(", ")}\n\nNext${folder === "." ? "" : `, in ${folder}`}:`);
      console.log("  npm install");
      console.log("  npm test            check its types, and run its tests");
      console.log("  npx eropsar dev     run three replicas");
      console.log("  npx eropsar load    put them under load, from another terminal");
    });
}
