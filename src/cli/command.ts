import { constants } from "node:os";
import { type Command, InvalidArgumentError, Option } from "commander";

export const EXIT_FAILURE = 1;
export const EXIT_USAGE = 2;

/** What `withConfig` and `withJson` give a command. */
export interface Flags {
  readonly config: string;
  readonly json?: boolean;
}

export interface Subcommand extends Command {
  withConfig(): this;
  withJson(): this;
}

/** Adds a command under `parent`. Its help ends with the examples, each a whole command line. */
export function addCommand(
  parent: Command,
  usage: string,
  summary: string,
  ...examples: [string, ...string[]]
): Subcommand {
  const lines = examples.map((example) => `  $ ${example}`).join("\n");
  const help = `\nExample${examples.length > 1 ? "s" : ""}:\n${lines}`;
  const config = new Option("-c, --config <file>", "the cluster's configuration").env("EROPSAR_CONFIG");
  const command: Subcommand = Object.assign(parent.command(usage).description(summary).addHelpText("after", help), {
    withConfig: () => command.addOption(config.default("./eropsar.yaml")),
    withJson: () => command.option("--json", "print JSON"),
  });
  return command;
}

/** Prints `data` as JSON under --json, and otherwise what `asText` makes of it. */
export function print<T>(options: Pick<Flags, "json">, data: T, asText: (data: T) => string): void {
  process.stdout.write(`${options.json ? JSON.stringify(data, null, 2) : asText(data)}\n`);
}

/** Columns padded to their widest cell. Control characters in users' text are shown, not sent to the terminal. */
export function formatTable(rows: readonly (readonly (string | number)[])[]): string {
  const cells = rows.map((row) => row.map((cell) => printable(String(cell))));
  const widths: number[] = [];
  for (const row of cells) for (const [at, cell] of row.entries()) widths[at] = Math.max(widths[at] ?? 0, cell.length);
  const padded = cells.map((row) => row.map((cell, at) => cell.padEnd(widths[at] ?? 0)).join("  "));
  return padded.map((line) => line.trimEnd()).join("\n");
}

export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, "0")}`);
}

/** A parser for an option or argument; anything else is wrong usage. */
export function wholeNumber(min: number, max: number = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
    throw new InvalidArgumentError(`Use a whole number ${range}.`);
  };
}

/** Aborts on the first Ctrl-C or SIGTERM, so that a command can end in order. The second ends it at once. */
export function interruption(): AbortSignal {
  const controller = new AbortController();
  for (const name of ["SIGINT", "SIGTERM"] as const) {
    process.on(name, () => {
      if (controller.signal.aborted) process.exit(128 + constants.signals[name]);
      controller.abort(`stopped by ${name}`);
    });
  }
  return controller.signal;
}

export function aborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => (signal.aborted ? resolve() : signal.addEventListener("abort", () => resolve())));
}
