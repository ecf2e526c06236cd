import { present } from "../../base/errors.js";
import { LIMITS } from "../../base/limits.js";
import type { LoadedModule } from "../../service/read-module.js";
import { guardedDatabase } from "../../state/connections/guarded-database.js";
import type { WriteConnection } from "../../state/connections/write-connection.js";
import type { Run } from "../../state/run.js";
import type { Call } from "../../wire/call.js";
import type { StateAdapter } from "../adapters/adapter.js";
import { SqliteAdapter } from "../adapters/sqlite-adapter.js";
import type { KeptRuns } from "../executor/machine.js";
import { BackendEndedError } from "../executor/protocol.js";
import { sourceOf } from "../processes/handler-process.js";
import { Answering, Transcript } from "./answering.js";
import { AsidePool, type AsideProcess } from "./aside-pool.js";
import { keepableMsOf, type Paces } from "./paces.js";
import type { RunReport } from "./questions.js";

/** A run in another process, or what is left of one that has finished there. It outlives its turns. */
interface Kept {
  readonly serial: number;
  readonly priority: number;
  readonly transcript: Transcript;
  /** Its first turn is over. */
  outlivedTurn: boolean;
  /** Undefined once it has finished. */
  process: AsideProcess | undefined;
  /** What it has said, and waits to have its turn for. */
  waiting: RunReport | undefined;
}

/** The executor's run in progress, when it stands in for one that is aside. */
interface Turn {
  readonly call: Call;
  readonly run: Run;
  readonly answering: Answering;
  /** Undefined while it waits for a process. */
  kept: Kept | undefined;
}

/** A run this slow would be killed together with the writer, so it waits for a process rather than run here. */
const WAITS_FOR_PROCESS_MS = 20;
/** What each kept run counts as, beyond its transcript and its reply, so that their number has a bound too. */
const KEPT_RUN_BYTES = 128 * 1024;

/**
 * Runs quick handlers beside the write connection, and slow ones aside. When one of those is overtaken, its writes are
 * undone and the handler is left where it is. At its next turn it goes on, if its transcript still holds.
 */
export class AsideAdapter implements StateAdapter, KeptRuns {
  readonly kept: KeptRuns = this;
  readonly #here: SqliteAdapter;
  readonly #pool: AsidePool;
  /** By serial, oldest first. */
  readonly #kept = new Map<number, Kept>();
  /** Methods that need something which only the writer's process has. */
  readonly #unfit = new Set<string>();
  #turn: Turn | undefined;
  #build = 0;

  constructor(
    loaded: LoadedModule,
    private readonly connection: WriteConnection,
    private readonly paces: Paces,
    usedNetwork: (method: string) => void,
  ) {
    this.#here = new SqliteAdapter(loaded, connection, () => this.reset());
    this.#pool = new AsidePool(present(sourceOf(loaded), "the module's path"), {
      changed: () => this.#poolChanged(),
      usedNetwork,
    });
  }

  get waitsToBegin(): boolean {
    return this.#turn !== undefined && this.#turn.kept === undefined;
  }

  start(call: Call, run: Run): void {
    const kept = this.#kept.size === 0 ? undefined : this.#kept.get(run.circumstances.serial);
    if (kept === undefined) this.#startAfresh(call, run);
    else this.#resume(this.#beginTurn(call, run, kept), kept);
  }

  ended(run: Run): void {
    const turn = this.#turn;
    this.#turn = undefined;
    if (turn?.kept !== undefined) turn.kept.outlivedTurn = true;
    if (turn?.kept?.transcript.isWhole === false) this.#drop(turn.kept);
    if (turn !== undefined) return;
    this.#here.ended(run);
    this.paces.observe(run, keepableMsOf(run), run.state === "aborted");
  }

  keeps(serial: number): boolean {
    return this.#kept.get(serial)?.outlivedTurn === true;
  }

  canSetAside(method: string): boolean {
    if (this.#unfit.has(method) || this.#pool.isFailing || !this.#here.isServiceMethod(method)) return false;
    if (this.connection.statefulFunctions.size === 0) return true;
    const schema = this.connection.statement("SELECT sql FROM sqlite_schema WHERE sql NOT NULL").pluck().all();
    return (schema as string[]).every((sql) => this.#isFit(sql));
  }

  forget(serial: number): void {
    const kept = this.#kept.size === 0 ? undefined : this.#kept.get(serial);
    if (kept !== undefined) this.#drop(kept);
  }

  /** The runs that are kept were made by `services` for another schema too. */
  reset(): void {
    this.#here.reset();
    this.#build++;
    for (const kept of this.#kept.values()) this.#drop(kept);
  }

  close(): Promise<void> {
    return this.#pool.close();
  }

  #startAfresh(call: Call, run: Run): void {
    const slowMs = this.paces.slowMsOf(run);
    const goesAside = slowMs > 0 && this.canSetAside(call.method);
    const process = goesAside ? this.#pool.take() : undefined;
    if (process !== undefined) {
      this.#launch(this.#beginTurn(call, run, undefined), process);
    } else if (goesAside && slowMs >= WAITS_FOR_PROCESS_MS) {
      this.#beginTurn(call, run, undefined);
      if (this.#pool.isFull) this.#makeRoom();
    } else {
      this.#turn = undefined;
      this.#here.start(call, run);
    }
  }

  /** A function of the service's may share variables with the handler, and here it would see those of another. */
  #isFit(sql: string): boolean {
    const { statefulFunctions } = this.connection;
    return statefulFunctions.size === 0 || ![...statefulFunctions].some((name) => sql.toLowerCase().includes(name));
  }

  #beginTurn(call: Call, run: Run, kept: Kept | undefined): Turn {
    const answering = new Answering(this.connection, guardedDatabase(this.connection), this.#here, run, (sql) =>
      this.#isFit(sql),
    );
    this.#turn = { call, run, answering, kept };
    return this.#turn;
  }

  #launch(turn: Turn, process: AsideProcess): void {
    const { call, run } = turn;
    const { serial, priority } = run.circumstances;
    const kept: Kept = {
      serial,
      priority,
      transcript: new Transcript(),
      outlivedTurn: false,
      process,
      waiting: undefined,
    };
    this.#trim();
    this.#kept.set(serial, kept);
    turn.kept = kept;
    process.run(
      { type: "run", call, circumstances: run.circumstances, build: this.#build },
      {
        reported: (report) => {
          kept.waiting = report;
          if (report.type === "finished") {
            kept.process = undefined;
            this.paces.observe(run, report.keepableMs, false);
          }
          this.#inTurnOf(kept, (current) => this.#serve(current, kept));
        },
        lost: (message) => {
          this.#drop(kept);
          this.#inTurnOf(kept, (current) => {
            if (message === undefined) this.#startOver(current);
            else current.run.fault(new BackendEndedError(message));
          });
        },
      },
    );
  }

  /** For what an event sets off. An exception is a fault of this replica, as it is in `start`. */
  #inTurnOf(kept: Kept | undefined, action: (turn: Turn) => void): void {
    const turn = this.#turn;
    if (turn === undefined || turn.kept !== kept || !turn.run.isLive) return;
    try {
      action(turn);
    } catch (error) {
      turn.run.fault(error as Error);
    }
  }

  #poolChanged(): void {
    this.#inTurnOf(undefined, ({ call, run }) => this.#startAfresh(call, run));
  }

  #resume(turn: Turn, kept: Kept): void {
    const holds = turn.run.execute(() => kept.transcript.replay(turn.answering));
    if (!turn.run.isLive) return;
    if (holds) this.#serve(turn, kept);
    else this.#startOver(turn);
  }

  #serve(turn: Turn, kept: Kept): void {
    const { run, answering } = turn;
    const { waiting, process, transcript } = kept;
    if (waiting?.type === "finished") {
      run.execute(() => run.answer(waiting.outcome));
      return;
    }
    const answered = waiting?.type === "ask" ? run.execute(() => answering.answer(waiting.question)) : undefined;
    if (waiting?.type === "ask" && answered !== undefined) {
      kept.waiting = undefined;
      process?.answer(answered.answer);
      transcript.add(waiting.question, answered.seen);
    }
    if (kept.waiting === undefined || !run.isLive) return;
    this.#unfit.add(run.method);
    this.#startOver(turn);
  }

  #startOver({ call, run, kept }: Turn): void {
    if (kept !== undefined) this.#drop(kept);
    this.connection.endRun(false);
    this.connection.undo(1);
    run.rewind();
    this.connection.startRun(run);
    this.#startAfresh(call, run);
  }

  #drop(kept: Kept): void {
    if (this.#kept.get(kept.serial) === kept) this.#kept.delete(kept.serial);
    kept.process?.giveUp();
    kept.process = undefined;
  }

  /** Gives up the least urgent run that holds a process, and of those the youngest. */
  #makeRoom(): void {
    const holders = [...this.#kept.values()].filter(({ process }) => process !== undefined);
    const [last] = holders.sort((a, b) => b.priority - a.priority || b.serial - a.serial);
    if (last !== undefined) this.#drop(last);
  }

  /** Lets go of the oldest finished runs, if they take too much memory. */
  #trim(): void {
    let bytes = 0;
    for (const kept of [...this.#kept.values()].reverse()) {
      bytes += sizeOf(kept);
      if (bytes > LIMITS.keptBytes && kept.process === undefined) this.#drop(kept);
    }
  }
}

function sizeOf({ transcript, waiting }: Kept): number {
  const messages = waiting?.type === "finished" ? waiting.outcome.messages : [];
  return messages.reduce((bytes, message) => bytes + message.length, KEPT_RUN_BYTES + transcript.bytes);
}
