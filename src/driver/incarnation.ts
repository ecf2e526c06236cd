import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { messageOf, UserError } from "../base/errors.js";
import type { FailureDetector } from "../detection/detector.js";
import type { Report } from "../execution/executor/protocol.js";
import { type Execution, startExecution } from "../execution/start.js";
import type { Service } from "../service/load-service.js";
import { CorruptStateError } from "../state/faults.js";
import { openStateView, type StateView } from "../state/state-view.js";
import type { DataDirectory } from "../storage/data-directory.js";
import type { Log } from "../storage/log.js";
import { type CrashLoops, StuckError } from "./crash-loops.js";
import { Driver } from "./driver.js";
import type { PeerMessage } from "./peer-message.js";
import type { DriverEvent, DriverSettings, Halt, Host } from "./ports.js";
import { Stepper } from "./stepper.js";

interface IncarnationParts {
  readonly settings: DriverSettings;
  readonly service: Service;
  readonly isolated: boolean;
  readonly directory: DataDirectory;
  readonly log: Log;
  readonly crashLoops: CrashLoops;
  readonly detector: FailureDetector;
  readonly logger: Logger;
  send(to: string, message: PeerMessage): void;
  observe(event: DriverEvent): void;
  /** The state view shows a new commit. */
  committed(position: number): void;
}

/** An Error is a fault of this replica. */
export type Ending = Halt | Error | "closed";

/** The state is older than the log's checkpoint, or the log is empty and cannot vouch for it. */
export class UnusableStateError extends Error {
  override readonly name = "UnusableStateError";
}

const EXECUTOR_RETRY_MS = 250;
/** The group removes a request that is not stable before this. */
const CRASHES_ON_ONE_REQUEST = 3;

/** A replica from a start or a repair to the next: the driver on real timers, and an executor that is replaced when it dies. */
export class Incarnation {
  readonly driver: Driver;
  readonly state: StateView;
  readonly ended: Promise<Ending>;
  /** Undefined while it is being replaced. */
  execution: Execution | undefined;
  readonly #stepper = new Stepper(() => this.guard(() => this.driver.step()));
  #resolveEnded: (ending: Ending) => void = () => {};
  #over = false;
  #replacing: Promise<void> | undefined;
  #crashes: { readonly on: string | undefined; readonly count: number } | undefined;

  static async start(parts: IncarnationParts): Promise<Incarnation> {
    let started: Incarnation | undefined;
    const early: Report[] = [];
    const execution = await executionFor(parts, (reports) =>
      started ? started.#reported(reports) : early.push(...reports),
    );
    try {
      const { checkpoint, decided, accepted } = parts.log.load();
      const logIsEmpty = decided === 0 && accepted === undefined;
      if (execution.position < (checkpoint?.gep ?? 0)) throw new UnusableStateError("the state is older than the log");
      if (execution.position > 0 && logIsEmpty) throw new UnusableStateError("the log of this state is missing");
      parts.crashLoops.begin(execution.position);
      started = new Incarnation(parts, execution);
    } catch (error) {
      await execution.close();
      throw error;
    }
    started.#reported(early);
    return started;
  }

  private constructor(
    private readonly parts: IncarnationParts,
    execution: Execution,
  ) {
    this.ended = new Promise((resolve) => {
      this.#resolveEnded = resolve;
    });
    this.execution = execution;
    const { settings, detector } = parts;
    this.driver = new Driver({ settings, detector, executor: execution, host: this.#host(), log: this.#guardedLog() });
    parts.crashLoops.stableUpTo(this.driver.history.gep);
    this.state = openStateView(parts.directory.stateFile);
    this.#stepper.start();
  }

  get ready(): boolean {
    return this.driver.ready && this.execution !== undefined;
  }

  /** Runs something that enters the driver. Whatever it throws ends it, and becomes no request's result. */
  guard<T>(action: () => T): T | undefined {
    if (this.#over) return undefined;
    try {
      return action();
    } catch (error) {
      this.end(error instanceof Error ? error : new Error(messageOf(error)));
      return undefined;
    }
  }

  end(ending: Ending): void {
    if (this.#over) return;
    this.#over = true;
    this.#stepper.stop();
    this.driver.stop();
    this.#resolveEnded(ending);
  }

  /** Lets go of the state's files. */
  async close(): Promise<void> {
    this.end("closed");
    await this.#replacing;
    this.state.close();
    await this.execution?.close();
  }

  #reported(reports: readonly Report[]): void {
    this.guard(() => {
      this.driver.executorReported(reports);
      for (const report of reports) {
        if (report.type === "committed") this.parts.committed(report.position);
        else if (report.type === "crashed") this.#replacing = this.#replaceExecutor(report).catch((e) => this.end(e));
        else if (report.type === "fault") throw new (report.corrupt ? CorruptStateError : Error)(report.message);
      }
    });
  }

  async #replaceExecutor({ message, serial }: Extract<Report, { type: "crashed" }>): Promise<void> {
    const dead = this.execution;
    this.execution = undefined;
    this.driver.feed.detach(serial);
    this.parts.logger.error(`the executor died and is being replaced: ${message}`);
    await dead?.close();
    this.#countCrash(serial, message);
    for (let tries = 0; !this.#over && this.execution === undefined; tries++) {
      if (tries > 0 || serial === undefined) await sleep(EXECUTOR_RETRY_MS);
      try {
        this.execution = await executionFor(this.parts, (reports) => this.#reported(reports), serial === undefined);
      } catch (error) {
        if (error instanceof UserError || error instanceof CorruptStateError) throw error;
        if (tries === 0) this.parts.logger.error(`the executor does not start; trying again: ${messageOf(error)}`);
      }
    }
    const { execution } = this;
    if (execution !== undefined) this.guard(() => this.driver.feed.attach(execution));
  }

  /** No decision can take a stable request back, so the only way past one that kills the executor is a snapshot. */
  #countCrash(serial: number | undefined, message: string): void {
    const { scheduler, schedule } = this.driver;
    const { gep, unstable } = schedule.history;
    const atStableWork = scheduler.committed < gep && !unstable.some((entry) => entry.serial === serial);
    const on = serial !== undefined ? `${serial}` : scheduler.lep < gep ? `after ${scheduler.committed}` : undefined;
    const count = on !== undefined && on === this.#crashes?.on ? this.#crashes.count + 1 : 1;
    this.#crashes = { on, count };
    if (count < CRASHES_ON_ONE_REQUEST || !atStableWork) return;
    throw new StuckError(gep, `the executor keeps dying on a stable request (${message})`, serial);
  }

  #host(): Host {
    const { crashLoops, directory, observe, send } = this.parts;
    return {
      now: () => performance.now(),
      wallTime: () => Date.now(),
      randomBytes,
      send,
      wake: () => this.#stepper.wake(),
      syncState: (done) => {
        directory.syncState().then(
          () => this.guard(done),
          (error) => this.end(error),
        );
      },
      observe: (event) => {
        if (event.type === "decided") crashLoops.stableUpTo(this.driver.history.gep);
        observe(event);
        if (event.type === "halted") this.end(event.halt);
      },
    };
  }

  #guardedLog(): Log {
    const { log } = this.parts;
    return {
      get oldest() {
        return log.oldest;
      },
      load: () => log.load(),
      write: (records) => log.write(records),
      sync: (done) => log.sync(() => this.guard(done)),
      read: (first, last) => log.read(first, last),
      compact: (checkpoint, neededFrom) => log.compact(checkpoint, neededFrom),
    };
  }
}

function executionFor(
  parts: IncarnationParts,
  onReports: (reports: readonly Report[]) => void,
  careful = false,
): Promise<Execution> {
  const { service, isolated, directory } = parts;
  return startExecution({ service, isolated, stateFile: directory.stateFile, careful, onReports });
}
