import type { Progress } from "../load/recorder.js";
import { printable } from "./command.js";

const PRINT_EVERY_MS = 900;

/** Live progress on standard error: one line that rewrites itself on a terminal, and a line a second elsewhere. */
export class ProgressLine {
  readonly #erase = process.stderr.isTTY ? "\r\x1b[K" : "";
  #last = { atMs: 0, ok: 0 };

  constructor(private readonly durationMs: number) {}

  readonly show = (atMs: number, { ok, errors, sheds }: Readonly<Progress>): void => {
    if (atMs - this.#last.atMs < PRINT_EVERY_MS) return;
    const rate = Math.round(((ok - this.#last.ok) * 1000) / (atMs - this.#last.atMs));
    const of = Number.isFinite(this.durationMs) ? ` of ${this.durationMs / 1000}` : "";
    this.#last = { atMs, ok };
    const line = `${(atMs / 1000).toFixed(0)}${of} s: ${rate} ok/s, ${ok} ok, ${errors} errors, ${sheds} sheds`;
    process.stderr.write(this.#erase ? `${this.#erase}${line}` : `${line}\n`);
  };

  readonly event = (atMs: number, text: string): void => {
    process.stderr.write(`${this.#erase}${(atMs / 1000).toFixed(1)} s: ${printable(text)}\n`);
  };

  clear(): void {
    process.stderr.write(this.#erase);
  }
}
