import { accessSync, constants, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { UserError } from "../base/errors.js";
import type { Progress } from "../load/recorder.js";
import { htmlReport } from "../load/report/html.js";
import { headlineOf, tablesOf, warningsOf } from "../load/report/tables.js";
import type { Results } from "../load/results.js";
import type { Audience } from "../load/session.js";
import { EXIT_FAILURE, type Flags, formatTable, interruption, print, printable } from "./command.js";

const PRINT_EVERY_MS = 900;

export interface OutputOptions extends Flags {
  readonly report?: string[];
}

/** Prints a run's results. Progress goes to standard error: one line that rewrites itself on a terminal, and a line a second elsewhere. */
export class LoadOutput implements Audience {
  readonly #erase = process.stderr.isTTY ? "\r\x1b[K" : "";
  #last = { atMs: 0, ok: 0 };
  #durationMs = 0;

  constructor(private readonly options: OutputOptions) {
    for (const report of options.report ?? []) checkWritable(report);
  }

  begin(durationMs: number): AbortSignal {
    this.#durationMs = durationMs;
    return interruption();
  }

  readonly progress = (atMs: number, { ok, errors, sheds }: Readonly<Progress>): void => {
    if (atMs - this.#last.atMs < PRINT_EVERY_MS) return;
    const rate = Math.round(((ok - this.#last.ok) * 1000) / (atMs - this.#last.atMs));
    const of = Number.isFinite(this.#durationMs) ? ` of ${this.#durationMs / 1000}` : "";
    this.#last = { atMs, ok };
    const line = `${(atMs / 1000).toFixed(0)}${of} s: ${rate} ok/s, ${ok} ok, ${errors} errors, ${sheds} sheds`;
    process.stderr.write(this.#erase ? `${this.#erase}${line}` : `${line}\n`);
  };

  readonly event = (atMs: number, text: string): void => {
    process.stderr.write(`${this.#erase}${(atMs / 1000).toFixed(1)} s: ${printable(text)}\n`);
  };

  end(results: Results): void {
    process.stderr.write(this.#erase);
    publish(results, this.options);
  }
}

/** A long run must not be lost to a mistyped folder. */
function checkWritable(file: string): void {
  try {
    const existing = statSync(file, { throwIfNoEntry: false });
    accessSync(existing ? file : dirname(file), constants.W_OK);
    if (!existing?.isDirectory()) return;
  } catch {
    // Reported below.
  }
  throw new UserError(`cannot write ${file}; name a file in a folder that exists and is yours`);
}

function publish(results: Results, options: OutputOptions): void {
  print(options, results, asText);
  for (const file of options.report ?? []) {
    writeFileSync(file, /\.json$/i.test(file) ? `${JSON.stringify(results, null, 2)}\n` : htmlReport(results));
    console.error(`Wrote ${file}`);
  }
  for (const failure of results.failures) console.error(`error: ${failure}`);
  for (const { threshold, passed } of results.thresholds) if (!passed) console.error(`error: missed ${threshold}`);
  if (!results.passed) process.exitCode = EXIT_FAILURE;
}

function asText(results: Results): string {
  const tables = tablesOf(results).map(({ title, rows }) => `${title}\n${formatTable(rows)}`);
  return [headlineOf(results), ...tables, ...warningsOf(results).map((warning) => `Note: ${warning}`)].join("\n\n");
}
