import type { LoadedModule } from "../../service/read-module.js";
import { unpackError } from "../../state/faults.js";
import type { Outcome } from "../../wire/call.js";
import type { Spare } from "../processes/spare.js";
import { Supervisor } from "../processes/supervisor.js";
import { READER, type ReadCommand, ReadLoop, type ReadReport } from "./read-loop.js";

/** A ReadLoop, wherever it lives. */
export interface Lane {
  /** Its process has loaded the service. Commands wait until then. */
  readonly isOpen: boolean;
  /** Commands of one turn of the event loop travel together. Never answers before it returns. */
  send(command: ReadCommand): void;
  /** The id of the read in progress. */
  running(): number | undefined;
  close(): Promise<void>;
}

export interface LaneEvents {
  answer(id: number, result: Outcome | Error, elapsedMs: number): void;
  ended(ending: LaneEnding): void;
}

export type LaneEnding =
  /** Of this replica. */
  | { readonly how: "fault"; readonly error: Error }
  /** Some code would not stop. */
  | { readonly how: "killed" }
  /** `culprit` is the id of the read that ended its process. */
  | { readonly how: "crashed"; readonly message: string; readonly culprit: number | undefined };

export function inThreadLane(loaded: LoadedModule, stateFile: string, events: LaneEvents): Lane {
  const commands: ReadCommand[] = [];
  let loop: ReadLoop | undefined;
  let waking: NodeJS.Immediate | undefined;
  const wake = (): void => {
    waking ??= setImmediate(() => {
      waking = undefined;
      try {
        loop ??= new ReadLoop(loaded, stateFile, { answer: events.answer, wake });
        loop.turn(commands.splice(0));
      } catch (error) {
        events.ended({ how: "fault", error: error as Error });
      }
    });
  };
  return {
    isOpen: true,
    send(command) {
      commands.push(command);
      wake();
    },
    running: () => loop?.place(),
    async close() {
      clearImmediate(waking);
      loop?.close();
    },
  };
}

/** The pool moves other reads out from behind a slow one sooner than this, which costs no process. */
const GRACE = { cpuMs: 50, waitMs: 200 };

/** A lane of reads in a process of its own. */
export function isolatedLane(spare: Spare, stateFile: string, events: LaneEvents): Lane {
  const commands: ReadCommand[] = [];
  let closed = false;
  const supervisor = new Supervisor<ReadCommand, ReadReport>(spare.take(), {
    protocol: READER,
    settings: { stateFile },
    grace: GRACE,
    interrupts: (command, { place, priority }) =>
      command.type === "abandon" ? command.id === place : command.circumstances.priority < priority,
    onOutput(reports) {
      for (const report of reports) {
        if (closed) return;
        if (report.type === "answer") events.answer(report.id, report.outcome, report.elapsedMs);
        else
          events.ended({ how: "fault", error: unpackError({ kind: report.corrupt ? "corrupt" : "other", ...report }) });
      }
    },
    onStuck() {
      if (!spare.prepare()) return;
      void supervisor.kill();
      events.ended({ how: "killed" });
    },
    onExit: (message, culprit) => events.ended({ how: "crashed", message, culprit: culprit?.place }),
  });
  supervisor.opened.catch((error) => closed || events.ended({ how: "fault", error }));
  return {
    get isOpen() {
      return supervisor.process.settled;
    },
    send: (command) => commands.push(command) === 1 && process.nextTick(() => supervisor.send(commands.splice(0))),
    running: () => supervisor.running?.place,
    close() {
      closed = true;
      return supervisor.close();
    },
  };
}
