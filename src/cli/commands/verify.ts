import type { Command } from "commander";
import { adminOf, verify } from "../../replica/admin/client.js";
import { addCommand, EXIT_FAILURE, type Flags, formatTable, print, wholeNumber } from "../command.js";

export function register(program: Command): void {
  const summary = "compare all replicas' state at one position; exit 0 when equal";
  addCommand(program, "verify", summary, "eropsar verify --config shop.yaml")
    .withConfig()
    .withJson()
    .option("--timeout-ms <ms>", "how long a replica may take over its digest", wholeNumber(1, 600_000), 60_000)
    .action(async (options: Flags & { timeoutMs: number }) => {
      const result = await verify(adminOf(options), options.timeoutMs);
      print(options, result, ({ equal, position, replicas }) => {
        const complete = replicas.every(({ digest }) => digest !== undefined);
        const verdict = equal ? "equal" : complete ? "NOT equal" : "not all replicas could be compared";
        const rows = replicas.map(({ id, digest, error }) => [id, digest ?? error ?? ""]);
        return `${formatTable(rows)}\n${verdict} at position ${position}`;
      });
      if (!result.equal) process.exitCode = EXIT_FAILURE;
    });
}
