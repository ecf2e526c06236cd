import { assert } from "../base/assert.js";
import { openAdapter } from "./adapters/open-adapter.js";
import { Chores } from "./chores/chores.js";
import { Executor } from "./executor.js";
import type { LoadedModule } from "./loading/read-module.js";
import type { Command, Report } from "./protocol.js";
import { faultReport } from "./sqlite/faults.js";
import { namingFile, openForWriting } from "./sqlite/state-file.js";
import { WriteConnection } from "./sqlite/write-connection.js";
import { StateMachine } from "./state-machine.js";
import { DIGEST } from "./system-methods.js";

export interface LoopSettings {
  /** Made if it does not exist; its folder must. */
  readonly stateFile: string;
  /** How long work may stay uncommitted when nothing asks for a commit. */
  readonly commitEveryMs?: number;
}

/** What differs between the main thread and a worker. */
export interface LoopHost {
  readonly sharesThread: boolean;
  report(report: Report): void;
  /** Asks for a `turn` soon, once waiting commands are read. */
  wake(): void;
}

/** Each one holds a thread and a read transaction. */
const MAX_DIGESTS = 4;

/** An executor with its state file, timer and digests, on the thread that runs the handlers. */
export class ExecutorLoop {
  readonly position: number;
  readonly #executor: Executor;
  #timer: NodeJS.Timeout | undefined;
  #timerDueAt = 0;
  #held: Command[] = [];
  #ended = false;

  static async open(loaded: LoadedModule, settings: LoopSettings, host: LoopHost): Promise<ExecutorLoop> {
    const { stateFile } = settings;
    const connection = new WriteConnection(openForWriting(stateFile, loaded.migrations));
    try {
      const chores = new Chores();
      const machine = new StateMachine(connection, await openAdapter(loaded, connection), chores);
      return new ExecutorLoop(machine, chores, settings, host);
    } catch (error) {
      connection.close();
      throw namingFile(stateFile, error);
    }
  }

  private constructor(
    private readonly machine: StateMachine,
    private readonly chores: Chores,
    private readonly settings: LoopSettings,
    private readonly host: LoopHost,
  ) {
    this.#executor = new Executor(
      machine,
      {
        report: (report) => host.report(report),
        now: () => performance.now(),
        resumeIn: (delayMs) => this.#resumeIn(delayMs),
        committedSystemCall: (method, position) => method === DIGEST && this.#digest(position),
        failed: (error) => this.#fail(error),
      },
      { sharesThread: host.sharesThread, commitEveryMs: settings.commitEveryMs },
    );
    this.position = this.#executor.committed;
  }

  /** The position of the job in progress. */
  place(): number | undefined {
    return this.#ended ? undefined : this.#executor.running?.position;
  }

  /** Obeys the commands and works for one slice of time. */
  turn(commands: readonly Command[]): void {
    if (this.#ended) return;
    if (this.chores.running >= MAX_DIGESTS) this.#held = this.#held.concat(commands);
    else this.#executor.handle(this.#held.length > 0 ? this.#held.splice(0).concat(commands) : commands);
  }

  /** The running handler was stopped from outside; `wasCut` if its stack was dropped rather than unwound. */
  abandonRun(wasCut: boolean): void {
    if (this.#ended) return;
    if (wasCut) this.machine.reset();
    this.#executor.abandonRun();
  }

  async close(): Promise<void> {
    this.#ended = true;
    clearTimeout(this.#timer);
    this.machine.close();
    await this.chores.close();
  }

  #resumeIn(delayMs: number): void {
    if (delayMs === 0) {
      this.host.wake();
      return;
    }
    // An early turn does no harm, and keeping the timer saves making one for every request.
    const dueAt = performance.now() + delayMs;
    if (this.#timer !== undefined && this.#timerDueAt <= dueAt + 1) return;
    clearTimeout(this.#timer);
    this.#timerDueAt = dueAt;
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      this.host.wake();
    }, Math.ceil(delayMs));
  }

  #digest(position: number): void {
    this.chores
      .run({ type: "digest", file: this.settings.stateFile })
      .then((result) => {
        assert(result.position === position, "a digest is taken at its request's position");
        if (this.#ended) return;
        this.host.report({ type: "digest", position, digest: result.digest });
        this.host.wake();
      })
      .catch((error) => this.#fail(error));
  }

  #fail(error: unknown): void {
    if (this.#ended) return;
    this.#ended = true;
    this.host.report(faultReport(error, this.#executor.running?.job.serial));
    this.host.wake();
  }
}
