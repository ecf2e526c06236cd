import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { open } from "node:fs/promises";
import { join } from "node:path";
import type { z } from "zod";
import { messageOf, UserError } from "../base/errors.js";
import type { registrationSchema } from "./api.js";
import type { MonitorConfig } from "./config.js";
import type { ProcessTable } from "./domain/directory.js";
import { hostBoundMs, longestGap } from "./domain/domain.js";
import { type Cadence, HeartbeatSchedule } from "./domain/heartbeat-schedule.js";
import { fenceGroup, fenceProcess, identify, identifyOwned, isRunning, type ProcessId } from "./processes.js";
import type { State, StateFile } from "./state-file.js";
import type { Watchdog } from "./watchdog.js";

type Entry = State["processes"][number];
type Registration = z.output<typeof registrationSchema>;

/** Together they keep the table within one datagram. */
const MAX_PROCESSES = 256;
const KEPT_ENDED = 128;

/** The processes of this host: admits them, checks each on its schedule, and keeps the watchdog's list. */
export class Registry {
  readonly #schedule: HeartbeatSchedule<Entry>;
  #entries: Entry[];
  #table: ProcessTable;
  #checkedPeriod: number | undefined;
  /** Fenced processes that were removed, with the table version that says so. */
  readonly #leaving = new Map<Entry, number>();

  constructor(
    private readonly config: MonitorConfig,
    private readonly folder: string,
    private readonly file: StateFile,
    private readonly watchdog: Watchdog,
  ) {
    this.#schedule = new HeartbeatSchedule(config.subSlots);
    this.#entries = file.state.processes;
    this.#table = { version: file.state.epoch, records: [] };
    // The last run's watchdog did this when its agent ended, unless the two were killed together.
    this.fence();
    for (const entry of this.#entries.filter(({ state }) => state === "correct")) {
      const cadence = this.#schedule.find(longestGap(entry.boundMs, config)) ?? { every: 1, offset: 0 };
      if (isRunning(entry.id)) this.#schedule.add(entry, cadence);
      else entry.state = "failed";
    }
    this.#publish();
  }

  get table(): ProcessTable {
    return this.#table;
  }

  async add(request: Registration): Promise<void> {
    const {
      name,
      pid,
      command: [program = "", ...args],
      cwd,
    } = request;
    if (pid !== undefined) {
      this.#enter(request, this.#admit(request), request.fence ? identifyOwned(pid) : identify(pid));
      return;
    }
    const output = await open(join(this.folder, `${name}.log`), "a");
    let child: ChildProcess | undefined;
    try {
      // Nothing is awaited between admission and entry, so two callers cannot both be admitted.
      const cadence = this.#admit(request);
      child = spawn(program, args, { cwd, detached: true, stdio: ["ignore", output.fd, output.fd] });
      if (child.pid === undefined) throw (await once(child, "error"))[0];
      const entry = this.#enter(request, cadence, identify(child.pid, true));
      child.on("exit", () => this.#fail([entry])).unref();
    } catch (error) {
      if (child?.pid) child.kill("SIGKILL");
      throw error instanceof UserError
        ? error
        : new UserError(`cannot launch ${program} in ${cwd ?? "."}: ${messageOf(error)}`);
    } finally {
      await output.close();
    }
  }

  /** A fenced process stays in the watchdog's care until `release`: a host that missed this may yet declare it failed. */
  remove(name: string): void {
    const entry = this.#entries.findLast((candidate) => candidate.name === name);
    if (!entry || entry.state === "left") throw new UserError(`this agent monitors no process named ${name}`);
    entry.state = "left";
    this.#schedule.remove(entry);
    this.#publish();
    this.#store();
    if (entry.isGuarded) this.#leaving.set(entry, this.#table.version);
  }

  /** Lets go of the removed processes that every host knows about. */
  release(tableHeldByAll: number): void {
    const known = [...this.#leaving].filter(([, version]) => version <= tableHeldByAll);
    if (known.length === 0) return;
    for (const [entry] of known) {
      entry.isGuarded = false;
      this.#leaving.delete(entry);
    }
    this.watchdog.guard(this.#guarded);
    this.#store();
  }

  isLeaving(name: string): boolean {
    return [...this.#leaving.keys()].some((entry) => entry.name === name && entry.isGuarded);
  }

  /** Checks the processes whose turn has come, and returns the serials of those that run. */
  beats(now: number): number[] {
    const period = Math.floor(now / this.config.periodMs);
    const due = this.#schedule.due((this.#checkedPeriod ?? period - 1) + 1, period);
    this.#checkedPeriod = period;
    this.#fail(due.filter((entry) => !isRunning(entry.id)));
    return due.filter((entry) => entry.state === "correct").map((entry) => entry.serial);
  }

  /** Kills the fenced processes. They count as failed once a check finds them gone. */
  fence(): void {
    for (const id of this.#guarded) fenceProcess(id);
    for (const entry of this.#entries) entry.isGuarded = false;
  }

  /** Checks every process now. Returns whether all fenced ones are gone. */
  sweep(): boolean {
    const correct = this.#entries.filter(({ state }) => state === "correct");
    this.#fail(correct.filter((entry) => !isRunning(entry.id)));
    return correct.every(({ fenced, state }) => !fenced || state === "failed");
  }

  get #guarded(): ProcessId[] {
    return this.#entries.filter((entry) => entry.isGuarded).map((entry) => entry.id);
  }

  #admit({ name, boundMs, fence, pid }: Registration): Cadence {
    if (fence && !this.watchdog.isReady) throw new UserError("the watchdog is not running; try again");
    if (fence && (pid === process.pid || pid === this.watchdog.pid)) {
      throw new UserError("the agent cannot fence itself or its watchdog");
    }
    this.sweep();
    if (this.#entries.some((entry) => entry.name === name && entry.state === "correct")) {
      throw new UserError(`a running process is already registered as ${name}`);
    }
    if (this.#entries.filter(isCurrent).length >= MAX_PROCESSES) {
      throw new UserError(`an agent monitors at most ${MAX_PROCESSES} processes`);
    }
    const leastMs = fence ? hostBoundMs(this.config) : 3 * this.config.periodMs;
    if (boundMs < leastMs) {
      const reason = fence ? "a fenced process's host may fail, which takes a lease and" : "a report takes";
      throw new UserError(`cannot keep a bound of ${boundMs} ms: ${reason} three periods; use at least ${leastMs}`);
    }
    const cadence = this.#schedule.find(longestGap(boundMs, this.config));
    if (cadence) return cadence;
    throw new UserError(
      `cannot keep a bound of ${boundMs} ms: the schedule is full; use a longer one or more subSlots`,
    );
  }

  #enter({ name, boundMs, fence }: Registration, cadence: Cadence, id: ProcessId): Entry {
    const serial = this.#table.version + 1;
    const entry: Entry = { serial, name, boundMs, fenced: fence, state: "correct", isGuarded: fence, id };
    const forgotten = new Set(this.#entries.filter((old) => !isCurrent(old)).slice(0, -KEPT_ENDED));
    this.#entries = [...this.#entries.filter((old) => !forgotten.has(old)), entry];
    if (fence) this.watchdog.guard(this.#guarded);
    this.#schedule.add(entry, cadence);
    this.#publish();
    this.#store();
    return entry;
  }

  /** Nothing is written here: after a restart, a check finds the same. */
  #fail(entries: readonly Entry[]): void {
    if (entries.length === 0) return;
    for (const entry of entries) {
      // The workers of a failed process must not act in its name.
      if (entry.isGuarded && entry.id.leadsGroup) fenceGroup(entry.id);
      entry.isGuarded = false;
      if (entry.state === "correct") entry.state = "failed";
      this.#schedule.remove(entry);
    }
    this.#publish();
  }

  #store(): void {
    this.file.change({ processes: this.#entries });
  }

  #publish(): void {
    const records = this.#entries.map(({ id, isGuarded: _local, ...record }) => ({ ...record, pid: id.pid }));
    this.#table = { version: this.#table.version + 1, records };
  }
}

function isCurrent({ state, isGuarded }: Entry): boolean {
  return state === "correct" || isGuarded;
}
