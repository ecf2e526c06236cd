import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { z } from "zod";

/** Stable work keeps killing this replica. Only a state from `position` or later is sure to be past it. */
export class StuckError extends Error {
  override readonly name = "StuckError";
  constructor(
    readonly position: number,
    message: string,
    /** The serial of the request, if it is known. */
    readonly killer?: number,
  ) {
    super(message);
  }
}

/** One death may be the machine's fault. */
const DEATHS_TO_GIVE_UP = 2;

const noteSchema = z.object({
  /** The state's. */
  position: z.number(),
  /** GEP, which lay beyond it. */
  stable: z.number(),
  /** The runs that began there, and have neither got further nor ended in order. */
  deaths: z.number(),
  /** The serial of the request that the executor died on, if it is known. */
  killer: z.number().optional(),
});

type Note = z.infer<typeof noteSchema>;

/**
 * Counts the runs that die on the same stable work. A process that dies cannot say so, so each run notes its attempt
 * beforehand. The note is only a hint, and is not synced.
 */
export class CrashLoops {
  #note: Note | undefined;
  /** Where this run began, until it has committed more. */
  #position: number | undefined;
  #noted = false;
  #gaveUp = false;

  constructor(private readonly file: string) {
    try {
      this.#note = noteSchema.parse(JSON.parse(readFileSync(file, "utf8")));
    } catch {
      this.#note = undefined;
    }
  }

  get killer(): number | undefined {
    return this.#note?.killer;
  }

  /** Throws StuckError, but once only: when no peer can help, trying again is all that is left. */
  begin(position: number): void {
    const note = this.#note;
    if (note?.position === position && note.deaths >= DEATHS_TO_GIVE_UP && !this.#gaveUp) {
      this.#gaveUp = true;
      throw new StuckError(note.stable, `this replica died ${note.deaths} times on stable requests after ${position}`);
    }
    this.#position = position;
    this.#noted = false;
  }

  /** Call before the executor hears of it. */
  stableUpTo(stable: number): void {
    const position = this.#position;
    if (this.#noted || position === undefined || stable <= position) return;
    this.#noted = true;
    const deaths = this.#note?.position === position ? this.#note.deaths : 0;
    this.#write({ position, stable, deaths: deaths + 1, killer: this.killer });
  }

  committed(position: number): void {
    if (this.#position !== undefined && position > this.#position) this.forget();
  }

  /** The run has ended, and the process lives. */
  survived(killer: number | undefined = this.killer): void {
    this.#position = undefined;
    if (killer === undefined) this.forget();
    else this.#write({ position: 0, stable: 0, deaths: 0, killer });
  }

  forget(): void {
    this.#position = undefined;
    this.#note = undefined;
    rmSync(this.file, { force: true });
  }

  #write(note: Note): void {
    this.#note = note;
    writeFileSync(this.file, JSON.stringify(note));
  }
}
