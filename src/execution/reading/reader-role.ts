import { describeFault, isCorruption } from "../../state/faults.js";
import { READER, type ReadReport } from "../processes/codecs.js";
import { giveWay, Niceness } from "../processes/niceness.js";
import type { Role } from "../processes/roles.js";
import { type ReadCommand, ReadLoop } from "./read-loop.js";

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
