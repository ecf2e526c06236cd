import { randomUUID } from "node:crypto";
import { Worker } from "node:worker_threads";
import { type Codec, encode } from "../../base/codec.js";
import { messageOf } from "../../base/errors.js";
import { packagePath } from "../../base/package-path.js";
import type { LoopSettings } from "../executor-loop.js";
import { Cutter } from "./cutter.js";
import { RingReader } from "./ring.js";
import { Cell, createShared, Gate, type Running, type Shared } from "./shared.js";
import { type PackedError, unpackError } from "./thread-errors.js";

export interface ThreadData {
  readonly shared: Shared;
  readonly modulePath: string;
  readonly settings: LoopSettings;
}

/** 0 is the bell: there is output in the ring. */
export type FromThread = 0 | { readonly position: number } | { readonly error: PackedError };

export interface ThreadOptions<In, Out> {
  /** The entry module, in this folder. */
  readonly entry: string;
  readonly modulePath: string;
  readonly settings: LoopSettings;
  readonly commands: Codec<readonly In[]>;
  readonly output: Codec<Out>;
  /** Whether the thread would stop the run if only it could read the command. */
  interrupts(command: In, running: Running): boolean;
  onOutput(output: Out[]): void;
  /** The thread has ended by itself, after it had started. */
  onExit(message: string, running: Running | undefined): void;
}

const POLL_MS = 1;
/** During one long run only leftovers need watching, as its output rings the bell. */
const QUIET_POLL_MS = 20;
/** How long code may go on once it is in the way. Most of it yields or calls the database sooner. */
const RUNNING_GRACE_MS = 1;
/** The same for code of a run that has ended. Listeners tidy up, so a busy machine must not use up their time. */
const LEFTOVER_GRACE_MS = new Map<number, number>([
  [Gate.aborted, 2],
  [Gate.telling, 100],
  [Gate.finished, 1000],
]);
const CUT_TRIES = 200;
const CLOSE_TIMEOUT_MS = 10_000;
const RESOURCE_LIMITS = { maxYoungGenerationSizeMb: 12, maxOldGenerationSizeMb: 512 };

/** A thread that runs a service's code, as the main thread sees it. */
export class HandlerThread<In, Out> {
  /** The position of the state. */
  readonly started: Promise<number>;
  readonly #name = `eropsar-${randomUUID()}`;
  readonly #shared = createShared();
  readonly #cutter = Cutter.acquire();
  readonly #worker: Worker;
  readonly #ring: RingReader<Out>;
  readonly #exited: Promise<void>;
  /** The batches that the thread has not read, oldest first. */
  readonly #unread: (readonly In[])[] = [];
  /** Since when each kind of leftover has been seen, by its gate. */
  readonly #leftoversSince = new Map<number, number>();
  #batchesRead = 0;
  #timer: NodeJS.Timeout | undefined;
  #timerMs: number | undefined;
  #ticketSeen = 0;
  #stopAskedAt = 0;
  #state: "starting" | "serving" | "closing" | "ended" = "starting";

  constructor(private readonly options: ThreadOptions<In, Out>) {
    const { entry, modulePath, settings } = options;
    this.#ring = new RingReader(this.#shared, options.output);
    this.#worker = new Worker(packagePath(`dist/execution/threads/${entry}`), {
      workerData: { shared: this.#shared, modulePath, settings } satisfies ThreadData,
      name: this.#name,
      resourceLimits: RESOURCE_LIMITS,
      // Loaders are inherited, but this flag of `node --eval` would keep a file from loading.
      execArgv: process.execArgv.some((flag) => flag.startsWith("--input-type")) ? [] : undefined,
    });
    let cause: string | undefined;
    this.#worker.on("error", (error) => {
      cause = messageOf(error);
    });
    const ending = new Promise<string>((resolve) => {
      this.#worker.once("exit", (code) => resolve(`the handlers' thread ended: ${cause ?? `exit code ${code}`}`));
    });
    this.#exited = ending.then((message) => this.#ended(message));
    this.started = new Promise((resolve, reject) => {
      void ending.then((message) => reject(new Error(message)));
      this.#worker.on("message", (message: FromThread) => {
        if (message === 0) {
          this.#poll();
        } else if ("error" in message) {
          reject(unpackError(message.error));
          void this.#worker.terminate();
        } else {
          if (this.#state === "starting") this.#state = "serving";
          resolve(message.position);
        }
      });
    });
  }

  get running(): (Running & { readonly ticket: number }) | undefined {
    const { cells, running } = this.#shared;
    const ticket = Atomics.load(cells, Cell.ticket);
    if (ticket === 0) return undefined;
    const run = { ticket, place: running[0] ?? 0, priority: running[1] ?? 0, serial: running[2] ?? 0 };
    return Atomics.load(cells, Cell.ticket) === ticket ? run : undefined;
  }

  send(commands: readonly In[]): void {
    if (this.#state === "closing" || this.#state === "ended") return;
    const { buffer, byteOffset, length } = encode(this.options.commands, commands);
    this.#post(buffer.slice(byteOffset, byteOffset + length) as ArrayBuffer, commands);
  }

  /** Nothing can stop one long SQL statement, so the wait for it has a bound. */
  async close(): Promise<void> {
    if (this.#state === "starting" || this.#state === "serving") {
      this.#state = "closing";
      this.#post(null, []);
    }
    let timer: NodeJS.Timeout | undefined;
    const timeout = new Promise((resolve) => {
      timer = setTimeout(resolve, CLOSE_TIMEOUT_MS);
    });
    await Promise.race([this.#exited, timeout]);
    clearTimeout(timer);
    this.#worker.unref();
  }

  #post(batch: ArrayBuffer | null, commands: readonly In[]): void {
    this.#unread.push(commands);
    this.#worker.postMessage(batch);
    this.#stopRunInTheWay();
    this.#pollIn(POLL_MS);
  }

  #deliver(): void {
    const output = this.#ring.read();
    if (output.length > 0 && this.#state !== "closing") this.options.onOutput(output);
  }

  #poll(): void {
    const { cells } = this.#shared;
    this.#forgetRead();
    // In this order: a thread that has read a batch says so only after it has said that it is working.
    const working = this.#unread.length > 0 || Atomics.load(cells, Cell.working) === 1;
    const quiet = this.#runGoesOn();
    // Before the ring is read, so that any output is either read now or rings.
    if (quiet) Atomics.store(cells, Cell.bellWanted, 1);
    this.#pollIn(quiet ? QUIET_POLL_MS : working ? POLL_MS : undefined);
    this.#deliver();
    this.#stopRunInTheWay();
    this.#stopLeftovers();
  }

  /** Whether the run of the last poll is still going, with nothing to stop. */
  #runGoesOn(): boolean {
    const { cells } = this.#shared;
    const seen = this.#ticketSeen;
    this.#ticketSeen = Atomics.load(cells, Cell.ticket);
    if (seen === 0 || seen !== this.#ticketSeen) return false;
    return seen !== Atomics.load(cells, Cell.stopTicket) && Atomics.load(cells, Cell.gate) >= Gate.closed;
  }

  #pollIn(delayMs: number | undefined): void {
    if (delayMs === this.#timerMs) return;
    clearTimeout(this.#timer);
    this.#timerMs = this.#state === "ended" ? undefined : delayMs;
    if (this.#timerMs !== undefined) this.#timer = setInterval(() => this.#poll(), this.#timerMs).unref();
  }

  #forgetRead(): void {
    const read = Atomics.load(this.#shared.cells, Cell.batchesRead);
    if (read === this.#batchesRead) return;
    this.#unread.splice(0, (read - this.#batchesRead) | 0);
    this.#batchesRead = read;
    this.#leftoversSince.clear();
  }

  #stopRunInTheWay(): void {
    const { cells } = this.#shared;
    // The run first: a batch that is unread after that was also unread when the run started.
    const running = this.running;
    if (running === undefined) return;
    this.#forgetRead();
    if (Atomics.load(cells, Cell.stopTicket) === running.ticket) {
      if (performance.now() - this.#stopAskedAt >= RUNNING_GRACE_MS) this.#cut(running.ticket);
    } else if (this.#state === "closing" || this.#isInterrupted(running)) {
      Atomics.store(cells, Cell.stopTicket, running.ticket);
      this.#stopAskedAt = performance.now();
      this.#pollIn(POLL_MS);
    }
  }

  #isInterrupted(running: Running): boolean {
    return this.#unread.some((commands) => commands.some((command) => this.options.interrupts(command, running)));
  }

  /** Code of a run that has ended may hold the thread too. An empty batch shows whether it still yields. */
  #stopLeftovers(): void {
    const gate = Atomics.load(this.#shared.cells, Cell.gate);
    const graceMs = LEFTOVER_GRACE_MS.get(gate);
    if (graceMs === undefined) return;
    if (this.#unread.length === 0) this.send([]);
    const since = this.#leftoversSince.get(gate) ?? performance.now();
    this.#leftoversSince.set(gate, since);
    if (performance.now() - since >= graceMs) this.#cut(gate);
  }

  #cut(gate: number): void {
    const { cells } = this.#shared;
    if (!this.#cutter.reaches(this.#name)) return;
    // A loop of awaits is behind an open gate only part of the time.
    for (let tries = 0; tries < CUT_TRIES; tries++) {
      if (Atomics.compareExchange(cells, Cell.gate, gate, Gate.cutting) !== gate) continue;
      this.#leftoversSince.clear();
      this.#cutter.cut(this.#name, () => {
        Atomics.store(cells, Cell.gate, Gate.cut);
        Atomics.notify(cells, Cell.gate);
      });
      return;
    }
  }

  #ended(message: string): void {
    this.#deliver();
    const wasServing = this.#state === "serving";
    this.#state = "ended";
    this.#pollIn(undefined);
    this.#cutter.release();
    if (wasServing) this.options.onExit(message, this.running);
  }
}
