#!/usr/bin/env node
import { readFileSync } from "node:fs";
import { Command, CommanderError } from "commander";
import { UserError } from "../base/errors.js";
import { packagePath } from "../base/package-path.js";
import { EXIT_FAILURE, EXIT_USAGE } from "./command.js";

type CommandFile = () => Promise<{ register(program: Command): void }>;

/** In the order of the help. Only the command that runs is loaded, so none pays for another's dependencies. */
const COMMANDS = new Map<string, CommandFile>([
  ["demo", () => import("./commands/demo.js")],
  ["init", () => import("./commands/init.js")],
  ["dev", () => import("./commands/dev.js")],
  ["check", () => import("./commands/check.js")],
  ["load", () => import("./commands/load.js")],
  ["group", () => import("./commands/group.js")],
  ["monitor", () => import("./commands/monitor.js")],
  ["detector", () => import("./commands/detector.js")],
  ["serve", () => import("./commands/serve.js")],
  ["status", () => import("./commands/status.js")],
  ["verify", () => import("./commands/verify.js")],
  ["priority", () => import("./commands/priority.js")],
  ["sql", () => import("./commands/sql.js")],
  ["effects", () => import("./commands/effects.js")],
  ["workflows", () => import("./commands/workflows.js")],
  ["freeze", () => import("./commands/freeze.js")],
  ["unfreeze", () => import("./commands/freeze.js")],
  ["member", () => import("./commands/member.js")],
  ["backup", () => import("./commands/backup.js")],
  ["restore", () => import("./commands/restore.js")],
  ["recover", () => import("./commands/recover.js")],
  ["compact", () => import("./commands/compact.js")],
  ["certs", () => import("./commands/certs.js")],
]);

/** These open databases in this process, or in processes whose errors would be harder to read. */
const NEED_SQLITE = new Set(["demo", "dev", "check", "backup", "restore", "recover", "compact"]);

async function run(args: readonly string[]): Promise<void> {
  const { version, description } = JSON.parse(readFileSync(packagePath("package.json"), "utf8"));
  const program = new Command("eropsar")
    .description(description)
    .version(version)
    .enablePositionalOptions()
    .showHelpAfterError("(add --help for usage and an example)")
    .addHelpText("after", "\nExample:\n  $ eropsar demo")
    .exitOverride();
  if (NEED_SQLITE.has(args[0] ?? "")) {
    program.hook("preAction", async () => (await import("../storage/sqlite-addon.js")).checkSqliteAddon());
  }
  const named = COMMANDS.get(args[0] ?? "");
  const files = await Promise.all((named ? [named] : [...COMMANDS.values()]).map((load) => load()));
  for (const file of new Set(files)) file.register(program);
  await program.parseAsync(args, { from: "user" });
}

function exitCodeAfter(error: unknown): number {
  // Commander has printed its own message.
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT_USAGE;
  console.error(error instanceof UserError ? `error: ${error.message}` : error);
  return EXIT_FAILURE;
}

// A reader such as `head` may leave early. That is no failure, and no reason to stop halfway.
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  if (error.code !== "EPIPE") throw error;
});

try {
  await run(process.argv.slice(2));
} catch (error) {
  const code = exitCodeAfter(error);
  // A failed command may have left sockets open. The empty writes wait for what was printed before.
  process.stdout.write("", () => process.stderr.write("", () => process.exit(code)));
}
