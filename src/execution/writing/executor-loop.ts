import { timerDelay } from "../../base/timer-delay.js";
import { merged } from "../../service/extension.js";
import { watchNetwork } from "../../service/handlers/network-use.js";
import type { LoadedModule } from "../../service/read-module.js";
import { WriteConnection } from "../../state/connections/write-connection.js";
import { namingFile, openForWriting } from "../../state/state-file.js";
import { OWN_METHODS } from "../../state/system-methods.js";
import type { StateAdapter } from "../adapters/adapter.js";
import { CHECKS_VARIABLE, CheckingMachine } from "../adapters/checking-machine.js";
import { ProcessorAdapter } from "../adapters/processor-adapter.js";
import { SqliteAdapter } from "../adapters/sqlite-adapter.js";
import { StateMachine } from "../adapters/state-machine.js";
import { Executor } from "../executor/executor.js";
import { type Command, type ExecutorLink, faultReport, type Report } from "../executor/protocol.js";

export interface LoopSettings {
  /** Made if it does not exist; its folder must. */
  readonly stateFile: string;
  /** How long work may stay uncommitted when nothing asks for a commit. */
  readonly commitEveryMs?: number;
  /** The last executor died outside any run. */
  readonly careful?: boolean;
  /** An earlier executor of this run has checked the file. */
  readonly checked?: boolean;
}

/** What differs between the main thread and a handler process. */
export interface LoopHost {
  readonly sharesThread: boolean;
  report(report: Report): void;
  /** Asks for a `turn` soon, once waiting commands are read. */
  wake(): void;
  /** For a module with `services`, in place of the plain one. */
  servicesAdapter?(connection: WriteConnection): StateAdapter;
}

/** An executor with its state file and timer, on the thread that runs the handlers. */
export class ExecutorLoop {
  readonly position: number;
  readonly #executor: Executor;
  readonly #stopWatching: () => void;
  #timer: NodeJS.Timeout | undefined;
  #timerDueAt = 0;
  #ended = false;

  static async open(loaded: LoadedModule, settings: LoopSettings, host: LoopHost): Promise<ExecutorLoop> {
    const { stateFile } = settings;
    const connection = new WriteConnection(openForWriting(stateFile, loaded, settings.checked));
    try {
      const own = loaded.module.services && host.servicesAdapter?.(connection);
      const systemMethods = { ...OWN_METHODS, ...merged(loaded.extensions, "systemMethods") };
      const parts = [connection, own ?? (await openAdapter(loaded, connection)), systemMethods] as const;
      const machine = process.env[CHECKS_VARIABLE]
        ? new CheckingMachine((method) => host.report({ type: "unrepeatable", method }), ...parts)
        : new StateMachine(...parts);
      return new ExecutorLoop(machine, settings, host);
    } catch (error) {
      connection.close();
      throw namingFile(stateFile, error);
    }
  }

  private constructor(
    private readonly machine: StateMachine,
    { commitEveryMs, careful }: LoopSettings,
    private readonly host: LoopHost,
  ) {
    this.#executor = new Executor(
      machine,
      {
        report: (report) => host.report(report),
        now: () => performance.now(),
        resumeIn: (delayMs) => this.#resumeIn(delayMs),
        failed: (error) => this.#fail(error),
      },
      { sharesThread: host.sharesThread, commitEveryMs, careful },
    );
    this.position = this.#executor.committed;
    this.#stopWatching = watchNetwork((method) => {
      host.report({ type: "usedNetwork", method });
      host.wake();
    });
  }

  get careful(): boolean {
    return this.#executor.careful;
  }

  get waitsToRun(): boolean {
    return this.#executor.isBackingOff;
  }

  /** The position of the job in progress. */
  place(): number | undefined {
    return this.#ended ? undefined : this.#executor.running?.position;
  }

  /** Obeys the commands and works for one slice of time. */
  turn(commands: readonly Command[]): void {
    if (!this.#ended) this.#executor.handle(commands);
  }

  abandonRun(): void {
    if (!this.#ended) this.#executor.abandonRun();
  }

  close(): Promise<void> {
    this.#ended = true;
    clearTimeout(this.#timer);
    this.#stopWatching();
    return this.machine.close();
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
    this.#timer = setTimeout(
      () => {
        this.#timer = undefined;
        this.host.wake();
      },
      timerDelay(Math.ceil(delayMs)),
    );
  }

  #fail(error: unknown): void {
    if (this.#ended) return;
    this.#ended = true;
    this.host.report(faultReport(error, this.#executor.running?.job.serial));
    this.host.wake();
  }
}

async function openAdapter(loaded: LoadedModule, connection: WriteConnection): Promise<StateAdapter> {
  const { processor, sidecar } = loaded.module;
  if (sidecar === undefined) return new (processor ? ProcessorAdapter : SqliteAdapter)(loaded, connection);
  // It brings all of grpc-js, which a handler thread otherwise does without.
  const { SidecarAdapter } = await import("../adapters/sidecar-adapter.js");
  return SidecarAdapter.open(loaded, sidecar, connection);
}

export interface RunningExecutor extends ExecutorLink {
  close(): Promise<void>;
}

/** An executor on the caller's thread. */
export async function startInThread(
  loaded: LoadedModule,
  settings: LoopSettings,
  onReports: (reports: readonly Report[]) => void,
): Promise<RunningExecutor> {
  const commands: Command[] = [];
  const reports: Report[] = [];
  let waking: NodeJS.Immediate | undefined;
  let closed = false;

  const flush = (): void => {
    if (reports.length > 0 && !closed) onReports(reports.splice(0));
  };
  // Not at once: the caller's messages should leave before a handler takes the thread.
  const wake = (): void => {
    waking ??= setImmediate(() => {
      waking = undefined;
      loop.turn(commands.splice(0));
    });
  };
  const loop = await ExecutorLoop.open(loaded, settings, {
    sharesThread: loaded.module.sidecar === undefined,
    report: (report) => reports.push(report) === 1 && queueMicrotask(flush),
    wake,
  });

  return {
    position: loop.position,
    send(batch) {
      for (const command of batch) commands.push(command);
      wake();
    },
    close() {
      closed = true;
      clearImmediate(waking);
      return loop.close();
    },
  };
}
