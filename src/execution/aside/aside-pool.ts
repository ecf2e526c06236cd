import { LIMITS } from "../../base/limits.js";
import { HandlerProcess } from "../processes/handler-process.js";
import type { Source } from "../processes/process-main.js";
import { Supervisor } from "../processes/supervisor.js";
import { ASIDE, type AsideCommand, type AsideReport, type RunReport } from "./questions.js";

/** The run that has a process to itself. */
interface Tenant {
  reported(report: RunReport): void;
  /** The process is gone. With a message, it was the run's own code that ended it. */
  lost(message: string | undefined): void;
}

interface PoolEvents {
  /** A process is free, or one has ended. */
  changed(): void;
  usedNetwork(method: string): void;
}

/** A run that is given up is in nobody's way, and a new process costs about this much. */
const GRACE = { cpuMs: 250, waitMs: 500 };
/** A process that is giving up its run is usually free sooner than this. */
const GROWTH_DELAY_MS = 20;
const IDLE_MS = 60_000;
const RETRY_MS = 1000;
const GIVEN_UP = Buffer.alloc(0);

/** One process of the pool. */
export class AsideProcess {
  state: "starting" | "idle" | "taken" | "givingUp" = "starting";
  idleSince = 0;
  readonly supervisor: Supervisor<AsideCommand, AsideReport>;
  #tenant: Tenant | undefined;
  #awaitsAnswer = false;

  constructor(
    source: Source,
    private readonly events: Pick<PoolEvents, "usedNetwork"> & { freed(): void; ended(neverStarted: boolean): void },
  ) {
    this.supervisor = new Supervisor(new HandlerProcess(source), {
      protocol: ASIDE,
      settings: {},
      grace: GRACE,
      interrupts: (command) => command.type === "giveUp",
      onOutput: (reports) => {
        for (const report of reports) this.#reported(report);
      },
      onStuck: () => {
        void this.supervisor.kill();
        this.#end(undefined);
      },
      onExit: (message, culprit) => this.#end(culprit && message),
    });
    this.supervisor.opened.then(
      () => this.#free(),
      () => events.ended(true),
    );
  }

  run(command: Extract<AsideCommand, { type: "run" }>, tenant: Tenant): void {
    this.state = "taken";
    this.#tenant = tenant;
    this.supervisor.send([command]);
  }

  answer(answer: Buffer): void {
    this.#awaitsAnswer = false;
    this.supervisor.process.answer(answer);
  }

  giveUp(): void {
    if (this.state !== "taken") return;
    this.state = "givingUp";
    this.#tenant = undefined;
    this.supervisor.send([{ type: "giveUp" }]);
    if (this.#awaitsAnswer) this.answer(GIVEN_UP);
  }

  #reported(report: AsideReport): void {
    const tenant = this.#tenant;
    if (report.type === "free") this.#free();
    else if (report.type === "usedNetwork") this.events.usedNetwork(report.method);
    else if (report.type === "ask" && tenant === undefined) this.answer(GIVEN_UP);
    else if (tenant !== undefined) {
      this.#awaitsAnswer = report.type === "ask";
      if (report.type === "finished") this.#free();
      tenant.reported(report);
    }
  }

  #free(): void {
    this.state = "idle";
    this.#tenant = undefined;
    this.idleSince = performance.now();
    queueMicrotask(this.events.freed);
  }

  #end(message: string | undefined): void {
    const tenant = this.#tenant;
    this.state = "givingUp";
    this.#tenant = undefined;
    this.events.ended(false);
    tenant?.lost(message);
  }
}

/** The few processes in which handlers run aside. They start when they are needed, and end when they are not. */
export class AsidePool {
  readonly #processes = new Set<AsideProcess>();
  readonly #sweeper = setInterval(() => this.#endIdle(), IDLE_MS / 4).unref();
  #growth: NodeJS.Timeout | undefined;
  #failedAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly source: Source,
    private readonly events: PoolEvents,
  ) {}

  /** A process could not start a moment ago, so none is worth waiting for. */
  get isFailing(): boolean {
    return performance.now() - this.#failedAt < RETRY_MS;
  }

  /** Every place is taken by a run. */
  get isFull(): boolean {
    return this.#count("taken") >= LIMITS.asideProcesses;
  }

  /** An idle process. If there is none, one is started for next time. */
  take(): AsideProcess | undefined {
    const idle = [...this.#processes].find(({ state }) => state === "idle");
    if (idle !== undefined) this.#cancelGrowth();
    else if (this.#count("givingUp") === 0) this.#grow();
    else this.#growth ??= setTimeout(() => this.#grow(), GROWTH_DELAY_MS);
    return idle;
  }

  async close(): Promise<void> {
    clearInterval(this.#sweeper);
    this.#cancelGrowth();
    await Promise.all([...this.#processes].map(({ supervisor }) => supervisor.kill()));
  }

  #count(state: AsideProcess["state"]): number {
    return [...this.#processes].filter((process) => process.state === state).length;
  }

  #cancelGrowth(): void {
    clearTimeout(this.#growth);
    this.#growth = undefined;
  }

  #grow(): void {
    this.#cancelGrowth();
    const isComing = this.#count("starting") + this.#count("idle") > 0;
    if (isComing || this.isFailing || this.#processes.size >= LIMITS.asideProcesses) return;
    const process: AsideProcess = new AsideProcess(this.source, {
      usedNetwork: this.events.usedNetwork,
      freed: this.events.changed,
      ended: (neverStarted) => {
        this.#processes.delete(process);
        if (neverStarted) this.#failedAt = performance.now();
        queueMicrotask(this.events.changed);
      },
    });
    this.#processes.add(process);
  }

  #endIdle(): void {
    for (const process of this.#processes) {
      if (process.state !== "idle" || performance.now() - process.idleSince < IDLE_MS) continue;
      this.#processes.delete(process);
      void process.supervisor.close();
    }
  }
}
