import { decode, encode } from "../../base/codec.js";
import { unpackError } from "../../state/faults.js";
import type { HandlerProcess } from "./handler-process.js";
import { Holder, type Notice, type Running, type Status, type Stop } from "./outlet.js";
import type { Protocol } from "./roles.js";

/** How long code that is in the way may go on: until it has computed that long in all, or has been waited for so long. */
interface Grace {
  readonly cpuMs: number;
  readonly waitMs: number;
}

/** What will not let go of a thread. */
export interface Obstacle {
  /** The request whose run is to be stopped, or was given up and goes on. Undefined for what any other has left. */
  readonly serial: number | undefined;
  /** It is one statement, and no code of the service's. */
  readonly inDatabase: boolean;
}

export interface SupervisorOptions<In, Out> {
  readonly protocol: Protocol<In, Out>;
  readonly settings: object;
  readonly grace: Grace;
  /** Whether the loop would stop the run if only it could read the command. */
  interrupts(command: In, running: Running): boolean;
  onOutput(output: Out[]): void;
  /** Some code has held the thread for a while, and may have to be stopped. */
  onHeld?(): void;
  /** Only killing the process will help. Called again and again until that is done. */
  onStuck(obstacle: Obstacle): void;
  /** The process has ended by itself, after it had opened. `culprit` is the run whose code ended it. */
  onExit(message: string, culprit: Running | undefined): void;
}

/** Longer than a loop's slice of time, so that one at work is seldom asked. */
const SILENCE_MS = 4;
const STOPPING_SILENCE_MS = 1;
const LONG_RUN_SILENCE_MS = 25;
/** A run that has been asked to stop gets this much to reach the database or an await, however long it has had. */
const REACTION_CPU_MS = 2;
/** A process that has answered this many has had a core, so its other thread is blocked and not just held up. */
const BLOCKED_PROBES = 20;
/** Leftovers tidy up, so they get more time than a run. */
const LEFTOVER_GRACE = new Map<number, Grace>([
  [Holder.aborted, { cpuMs: 100, waitMs: 500 }],
  [Holder.finished, { cpuMs: 1000, waitMs: 1000 }],
]);

/** Since when the probes have found the same code on the thread. */
interface Sighting {
  readonly ticket: number;
  readonly holder: number;
  readonly batchesRead: number;
  readonly cpuMs: number;
  probes: number;
  inTheWay: { readonly at: number; readonly cpuMs: number; readonly probes: number } | undefined;
}

/** Gives a handler process its role, sends it commands, and finds out when it no longer reads them. */
export class Supervisor<In, Out> {
  /** The position of the state. */
  readonly opened: Promise<number>;
  /** The batches that the process has not read, oldest first. */
  readonly #unread: (readonly In[])[] = [];
  #status: Status | undefined;
  #sighting: Sighting | undefined;
  #stop: Stop = { ticket: 0, batchesRead: 0 };
  #timer: NodeJS.Timeout | undefined;
  #timerMs: number | undefined;
  #state: "opening" | "serving" | "closing" | "ended" = "opening";
  #settleOpened: (result: number | Error) => void = () => {};

  constructor(
    readonly process: HandlerProcess,
    private readonly options: SupervisorOptions<In, Out>,
  ) {
    this.opened = new Promise((resolve, reject) => {
      this.#settleOpened = (result) => (result instanceof Error ? reject(result) : resolve(result));
    });
    process.listener = { heard: (frames) => this.#heard(frames) };
    const opening = { name: options.protocol.name, settings: options.settings, folder: process.source.folder };
    process.send(Buffer.from(JSON.stringify(opening)));
    if (process.failure !== undefined) this.#noticed(process.failure);
    void process.ended.then((message) => this.#ended(message));
  }

  /** As of the last status. */
  get running(): Running | undefined {
    return this.#status?.ticket ? this.#status : undefined;
  }

  send(commands: readonly In[]): void {
    if (this.#state === "closing" || this.#state === "ended") return;
    this.#unread.push(commands);
    this.process.send(encode(this.options.protocol.commands, commands));
    if (this.#state === "serving") this.#watch(false);
  }

  /** No output follows. */
  kill(): Promise<void> {
    this.#state = "ended";
    this.#probeIn(undefined);
    return this.process.kill();
  }

  /** No output follows. */
  close(): Promise<void> {
    if (this.#state === "opening" || this.#state === "ended") return this.kill();
    this.#state = "closing";
    this.#watch(false);
    return this.process.close();
  }

  #heard(frames: readonly (Buffer | Notice)[]): void {
    if (this.#state === "ended") return;
    const output: Out[] = [];
    for (const frame of frames) {
      if (Buffer.isBuffer(frame)) output.push(decode(this.options.protocol.output, frame));
      else this.#noticed(frame);
    }
    if (output.length > 0 && this.#state === "serving") this.options.onOutput(output);
    if (this.#state !== "serving" && this.#state !== "closing") return;
    if (this.#status?.cpuMicros) this.#judge(this.#status);
    if (this.#status?.littered) this.#stuck({ serial: undefined, inDatabase: false });
    this.#watch(true);
  }

  #noticed(notice: Notice): void {
    if (notice.type === "status") {
      this.#unread.splice(0, (notice.batchesRead - (this.#status?.batchesRead ?? 0)) >>> 0);
      this.#status = notice;
    } else if (notice.type === "opened") {
      this.#state = "serving";
      this.#settleOpened(notice.position);
    } else if (notice.type === "failed") {
      void this.kill().then(() => this.#settleOpened(unpackError(notice.error)));
    }
  }

  #isInTheWay(running: Running | undefined): boolean {
    if (running === undefined) return false;
    if (this.#state === "closing") return true;
    return this.#unread.some((commands) => commands.some((command) => this.options.interrupts(command, running)));
  }

  /** Asks a run that is in the way to stop, and plans the next probe. `heard` starts the silence anew. */
  #watch(heard: boolean): void {
    const status = this.#status;
    if (this.#state === "ended") return;
    if (status !== undefined && this.#isInTheWay(this.running)) {
      const isNews = this.#stop.ticket !== status.ticket || this.#stop.batchesRead !== status.batchesRead;
      this.#stop = status;
      if (isNews) this.process.probe(status);
      this.#probeIn(STOPPING_SILENCE_MS);
    } else if (this.#unread.length === 0 && !status?.working && this.#state === "serving") {
      this.#probeIn(undefined);
    } else {
      const sighting = this.#sighting;
      const goesOn = sighting?.ticket === status?.ticket && sighting?.batchesRead === status?.batchesRead;
      this.#probeIn(goesOn && (sighting?.probes ?? 0) > 2 ? LONG_RUN_SILENCE_MS : SILENCE_MS);
    }
    if (heard) this.#timer?.refresh();
  }

  #probeIn(delayMs: number | undefined): void {
    if (delayMs === this.#timerMs) return;
    clearInterval(this.#timer);
    this.#timerMs = delayMs;
    this.#timer = delayMs === undefined ? undefined : setInterval(() => this.process.probe(this.#stop), delayMs);
  }

  /** Takes the answer to a probe. CPU time tells code that will not stop from code that the machine has held up. */
  #judge(status: Status): void {
    const { ticket, holder, batchesRead, inDatabase } = status;
    const cpuMs = status.cpuMicros / 1000;
    const last = this.#sighting;
    const isSame = last?.ticket === ticket && last.holder === holder && last.batchesRead === batchesRead;
    const sighting = isSame ? last : { ticket, holder, batchesRead, cpuMs, probes: 0, inTheWay: undefined };
    this.#sighting = sighting;
    sighting.probes++;
    if (holder === Holder.runtime) return;
    if (sighting.probes > 3) this.options.onHeld?.();

    const leftoverGrace = LEFTOVER_GRACE.get(holder);
    // Whether leftovers still yield shows only in a batch that is not read.
    if (leftoverGrace !== undefined && this.#unread.length === 0 && status.working) this.send([]);
    if (leftoverGrace === undefined ? !this.#isInTheWay(this.running) : this.#unread.length === 0) return;
    const now = performance.now();
    const grace = leftoverGrace ?? this.options.grace;
    sighting.inTheWay ??= { at: now, cpuMs, probes: sighting.probes };
    const hasComputed = cpuMs - sighting.cpuMs >= grace.cpuMs && cpuMs - sighting.inTheWay.cpuMs >= REACTION_CPU_MS;
    const hasBlocked =
      now - sighting.inTheWay.at >= grace.waitMs && sighting.probes - sighting.inTheWay.probes >= BLOCKED_PROBES;
    if (!hasComputed && !hasBlocked) return;
    const serial = holder === Holder.finished ? undefined : status.holderSerial;
    this.#stuck({ serial, inDatabase: inDatabase && holder === Holder.run });
  }

  #stuck(obstacle: Obstacle): void {
    if (this.#state === "closing") void this.kill();
    else if (this.#state === "serving") this.options.onStuck(obstacle);
  }

  #ended(message: string): void {
    const state = this.#state;
    this.#state = "ended";
    this.#probeIn(undefined);
    if (this.process.failure === undefined) this.#settleOpened(new Error(message));
    if (state === "serving")
      this.options.onExit(message, this.#status?.holder === Holder.run ? this.running : undefined);
  }
}
