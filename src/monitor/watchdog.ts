import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import { packagePath } from "../base/package-path.js";
import { monotonicMs, type ProcessId } from "./processes.js";

export interface WatchdogOrder {
  readonly until: number;
  /** Absent when they are the same as before. */
  readonly processes?: readonly ProcessId[];
}

const START_TIMEOUT_MS = 30_000;
const RESTART_DELAY_MS = 200;

/** The agent's end of the watchdog process. One that dies or stops answering is reported and replaced. */
export class Watchdog {
  #child: ChildProcess | undefined;
  #isReady = false;
  #until = 0;
  #unansweredSince: number | undefined;
  #restart: NodeJS.Timeout | undefined;

  constructor(
    private readonly patienceMs: number,
    private readonly onLost: () => void,
  ) {}

  get isReady(): boolean {
    return this.#isReady;
  }

  get pid(): number | undefined {
    return this.#child?.pid;
  }

  async start(): Promise<void> {
    await once(this.#spawn(), "message", { signal: AbortSignal.timeout(START_TIMEOUT_MS) });
  }

  renew(until: number): void {
    this.#until = until;
    if (this.#isReady) this.#send({ until });
  }

  guard(processes: readonly ProcessId[]): void {
    if (this.#isReady) this.#send({ until: this.#until, processes });
  }

  /** Call after waiting messages have been read, or the agent's own pause would count against the watchdog. */
  check(now: number): void {
    if (this.#isReady && now - (this.#unansweredSince ?? now) > this.patienceMs) this.#lose(this.#child);
  }

  /** The agent has fenced what there was to fence. */
  stop(): void {
    clearTimeout(this.#restart);
    this.#isReady = false;
    this.#child?.kill("SIGKILL");
    this.#child = undefined;
  }

  #spawn(): ChildProcess {
    // In a session of its own, a signal to the agent's process group misses it.
    const child = fork(packagePath("dist/monitor/watchdog-main.js"), {
      detached: true,
      execArgv: [],
      env: {},
      stdio: ["ignore", "ignore", "inherit", "ipc"],
    });
    this.#child = child;
    child.on("message", () => {
      if (child !== this.#child) return;
      this.#isReady = true;
      this.#unansweredSince = undefined;
    });
    child.on("error", () => this.#lose(child)).on("exit", () => this.#lose(child));
    child.on("spawn", () => this.#send({ until: this.#until }));
    return child;
  }

  #send(order: WatchdogOrder): void {
    this.#unansweredSince ??= monotonicMs();
    this.#child?.send(order);
  }

  #lose(child: ChildProcess | undefined): void {
    if (child !== this.#child) return;
    this.stop();
    this.onLost();
    this.#restart = setTimeout(() => this.#spawn(), RESTART_DELAY_MS);
  }
}
