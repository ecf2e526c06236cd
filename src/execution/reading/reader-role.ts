import { bool, list, struct, text, uint, union } from "../../base/codec.js";
import { describeFault, isCorruption } from "../../state/faults.js";
import type { Circumstances } from "../../state/run.js";
import type { Outcome } from "../../wire/call.js";
import { callCodec, outcomeCodec } from "../../wire/call.js";
import { giveWay, Niceness } from "../processes/niceness.js";
import type { Protocol, Role } from "../processes/roles.js";
import { circumstanceFields, float } from "../processes/roles.js";
import { type ReadCommand, ReadLoop } from "./read-loop.js";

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
    answer: { id: uint, outcome: outcomeCodec, elapsedMs: float },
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
