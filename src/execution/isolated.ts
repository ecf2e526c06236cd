import type { LoopSettings } from "./executor-loop.js";
import type { RunningExecutor } from "./in-thread.js";
import type { Command, Report } from "./protocol.js";
import type { Lane, LaneEvents } from "./reading/lane.js";
import type { ReadCommand } from "./reading/read-loop.js";
import { commandsCodec, type ReadReport, readCommandsCodec, readReportCodec, reportCodec } from "./threads/codecs.js";
import { HandlerThread } from "./threads/handler-thread.js";
import { unpackError } from "./threads/thread-errors.js";

/** An executor on a thread of its own. */
export async function startIsolated(
  modulePath: string,
  settings: LoopSettings,
  onReports: (reports: readonly Report[]) => void,
): Promise<RunningExecutor> {
  let stable = 0;
  let committed = 0;
  const thread = new HandlerThread<Command, Report>({
    entry: "executor-entry.js",
    modulePath,
    settings,
    commands: commandsCodec,
    output: reportCodec,
    // The executor's own rules for undoing the running job, which it cannot apply while a handler holds its thread.
    interrupts(command, { place, priority }) {
      if (command.type === "history") return command.from <= place;
      if (command.type !== "commit" || command.priority >= priority) return false;
      return committed < command.position && command.position < place && stable < place;
    },
    onOutput(reports) {
      for (const report of reports) if (report.type === "committed") committed = report.position;
      onReports(reports);
    },
    onExit: (message, running) => onReports([{ type: "crashed", message, serial: running?.serial }]),
  });
  const position = await thread.started;
  committed = position;
  return {
    position,
    send(commands) {
      for (const command of commands) if (command.type === "stable") stable = Math.max(stable, command.position);
      thread.send([...commands]);
    },
    close: () => thread.close(),
  };
}

/** A lane of reads on a thread of its own. */
export function isolatedLane(modulePath: string, stateFile: string, events: LaneEvents): Lane {
  const commands: ReadCommand[] = [];
  let closed = false;
  const thread = new HandlerThread<ReadCommand, ReadReport>({
    entry: "reader-entry.js",
    modulePath,
    settings: { stateFile },
    commands: readCommandsCodec,
    output: readReportCodec,
    interrupts: (command, { place, priority }) =>
      command.type === "abandon" ? command.id === place : command.circumstances.priority < priority,
    onOutput(reports) {
      for (const report of reports) {
        if (closed) return;
        if (report.type === "answer") events.answer(report.id, report.outcome, report.elapsedMs);
        else events.ended(unpackError({ kind: report.corrupt ? "corrupt" : "other", ...report }), true, undefined);
      }
    },
    onExit: (message, running) => events.ended(new Error(message), false, running?.place),
  });
  thread.started.catch((error) => closed || events.ended(error, true, undefined));
  return {
    send: (command) => commands.push(command) === 1 && process.nextTick(() => thread.send(commands.splice(0))),
    running: () => thread.running?.place,
    close() {
      closed = true;
      return thread.close();
    },
  };
}
