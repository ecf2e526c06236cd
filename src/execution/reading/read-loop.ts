import { bool, list, struct, text, uint, union } from "../../base/codec.js";
import type { LoadedModule } from "../../service/read-module.js";
import { ReadConnection } from "../../state/connections/read-connection.js";
import { describeFault, isCorruption } from "../../state/faults.js";
import { type Circumstances, Run } from "../../state/run.js";
import { countMigrations, openForReading } from "../../state/state-file.js";
import { type Call, callCodec, loggedOutcomeCodec, type Outcome } from "../../wire/call.js";
import { SqliteAdapter } from "../adapters/sqlite-adapter.js";
import { giveWay, Niceness } from "../processes/niceness.js";
import { circumstanceFields, float, type Protocol, type Role } from "../processes/roles.js";

export interface Read {
  /** Rises with each read, so it also gives their order of arrival. */
  readonly id: number;
  /** It was sent to the lane for long reads. */
  readonly long: boolean;
  readonly call: Call;
  readonly circumstances: Circumstances;
}

export type ReadCommand = ({ readonly type: "read" } & Read) | { readonly type: "abandon"; readonly id: number };

interface ReadLoopHost {
  answer(id: number, result: Outcome | Error, elapsedMs: number): void;
  startsLong?(): void;
  /** Asks for a `turn` soon, once waiting commands are read. */
  wake(): void;
}

const SLICE_MS = 2;

/** Runs reads one at a time on one connection, the most urgent first. An interrupted read starts again later. */
export class ReadLoop {
  readonly #connection: ReadConnection;
  readonly #adapter: SqliteAdapter;
  /** By priority; a Map keeps the order of arrival. A read stays here until it is answered. */
  readonly #waiting: Map<number, Read>[] = [];
  #running: { readonly read: Read; readonly run: Run } | undefined;
  #snapshotIsOld = false;
  #working = false;
  #migrations = -1;

  constructor(
    private readonly loaded: LoadedModule,
    stateFile: string,
    private readonly host: ReadLoopHost,
  ) {
    this.#connection = new ReadConnection(openForReading(stateFile));
    this.#adapter = new SqliteAdapter(loaded, this.#connection);
  }

  /** The id of the read in progress. */
  place(): number | undefined {
    return this.#running?.read.id;
  }

  turn(commands: readonly ReadCommand[]): void {
    for (const command of commands) this.#obey(command);
    const sliceEnd = performance.now() + SLICE_MS;
    this.#working = true;
    while (this.#running === undefined) {
      const next = this.#waiting
        .find((reads) => reads?.size > 0)
        ?.values()
        .next().value;
      if (next === undefined || this.#snapshotIsOld) this.#connection.release();
      this.#snapshotIsOld = false;
      if (next === undefined) break;
      const now = performance.now();
      if (now >= sliceEnd) {
        this.host.wake();
        break;
      }
      this.#start(next, now);
    }
    this.#working = false;
  }

  /** Stops the running read, which keeps its place. */
  abandonRun(): void {
    const run = this.#running?.run;
    run?.abort();
    if (run !== undefined) this.#adapter.ended(run);
    this.#running = undefined;
    this.#connection.endRun();
  }

  close(): void {
    this.#connection.close();
  }

  #obey(command: ReadCommand): void {
    const running = this.#running?.read;
    if (command.type === "abandon") {
      for (const reads of this.#waiting) reads?.delete(command.id);
      if (running?.id === command.id) this.abandonRun();
      return;
    }
    const { priority } = command.circumstances;
    this.#waiting[priority] ??= new Map();
    this.#waiting[priority].set(command.id, command);
    this.#snapshotIsOld = true;
    if (running !== undefined && priority < running.circumstances.priority) this.abandonRun();
  }

  #start(read: Read, startedAt: number): void {
    const end = (result: Outcome | Error): void => {
      this.#running = undefined;
      this.#connection.endRun();
      this.#waiting[read.circumstances.priority]?.delete(read.id);
      this.host.answer(read.id, result, performance.now() - startedAt);
      if (!this.#working) this.host.wake();
    };
    const run = new Run(read.call.method, read.circumstances, end);
    run.runsOnce = true;
    this.#running = { read, run };
    if (read.long) this.host.startsLong?.();
    try {
      this.#connection.startRun(run);
      this.#followMigrations();
      this.#adapter.start(read.call, run);
    } catch (error) {
      end(error instanceof Error ? error : new Error(String(error)));
    }
  }

  #followMigrations(): void {
    if (this.#migrations >= this.loaded.migrations.length) return;
    const applied = countMigrations(this.#connection.native);
    if (applied !== this.#migrations) this.#adapter.reset();
    this.#migrations = applied;
  }
}

export type ReadReport =
  | { readonly type: "answer"; readonly id: number; readonly outcome: Outcome; readonly elapsedMs: number }
  | { readonly type: "fault"; readonly message: string; readonly corrupt: boolean };

export const READER: Protocol<ReadCommand, ReadReport> = {
  name: "reader",
  commands: list(
    union<ReadCommand>({
      read: { id: uint, long: bool, call: callCodec, circumstances: struct<Circumstances>(circumstanceFields) },
      abandon: { id: uint },
    }),
  ),
  output: union<ReadReport>({
    answer: { id: uint, outcome: loggedOutcomeCodec, elapsedMs: float },
    fault: { message: text, corrupt: bool },
  }),
};

function fault(error: unknown): ReadReport {
  return { type: "fault", message: describeFault(error), corrupt: isCorruption(error) };
}

/** A lane of reads in a handler process. */
export const readerRole: Role<{ readonly stateFile: string }, ReadCommand, ReadReport> = {
  ...READER,
  open: (loaded, { stateFile }, { emit, wake }) =>
    new ReadLoop(loaded, stateFile, {
      answer: (id, result, elapsedMs) =>
        emit(result instanceof Error ? fault(result) : { type: "answer", id, outcome: result, elapsedMs }),
      startsLong: () => giveWay(Niceness.longWork),
      wake,
    }),
  fault,
};
