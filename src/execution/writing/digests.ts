import type { Scanner } from "../../state/scans/scanner.js";
import type { Command, Report } from "../executor/protocol.js";
import { faultReport } from "../executor/protocol.js";

/** Each one holds a thread and a read transaction. */
const MAX_RUNNING = 4;

/** Takes the digests that the executor asks for, beside it, so that one outlives a writer that is killed. */
export class Digests {
  #running = 0;
  /** The executor commits nothing until this one has begun, so there is no second. */
  #due: number | undefined;

  constructor(
    private readonly scanner: Scanner,
    private readonly stateFile: string,
    private readonly send: (command: Command) => void,
    private readonly report: (report: Report) => void,
  ) {}

  take(position: number): void {
    this.#due = position;
    this.#startDue();
  }

  #startDue(): void {
    const position = this.#due;
    if (position === undefined || this.#running >= MAX_RUNNING) return;
    this.#due = undefined;
    this.#running++;
    this.scanner
      .run({ type: "digest", file: this.stateFile }, () => this.send({ type: "digestStarted", position }))
      .then(
        // A new writer does not know that it should have waited.
        ({ digest, position: takenAt }) => takenAt === position && this.report({ type: "digest", position, digest }),
        (error) => this.report(faultReport(error)),
      )
      .finally(() => {
        this.#running--;
        this.#startDue();
      });
  }
}
