import { unpackError } from "../../state/faults.js";
import type { Spare } from "../processes/spare.js";
import { Supervisor } from "../processes/supervisor.js";
import type { Lane, LaneEvents } from "./lane.js";
import type { ReadCommand } from "./read-loop.js";
import { READER, type ReadReport } from "./reader-role.js";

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
    send: (command) => commands.push(command) === 1 && process.nextTick(() => supervisor.send(commands.splice(0))),
    running: () => supervisor.running?.place,
    close() {
      closed = true;
      return supervisor.close();
    },
  };
}
