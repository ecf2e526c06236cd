import { ReadLoop } from "../reading/read-loop.js";
import { describeFault, isCorruption } from "../sqlite/faults.js";
import { type ReadReport, readCommandsCodec, readReportCodec } from "./codecs.js";
import { serveLoop } from "./serve-loop.js";

function fault(error: unknown): ReadReport {
  return { type: "fault", message: describeFault(error), corrupt: isCorruption(error) };
}

await serveLoop({
  commands: readCommandsCodec,
  output: readReportCodec,
  async open(loaded, { stateFile }, { emit, wake }) {
    return new ReadLoop(loaded, stateFile, {
      answer: (id, result, elapsedMs) =>
        emit(result instanceof Error ? fault(result) : { type: "answer", id, outcome: result, elapsedMs }),
      wake,
    });
  },
  fault,
  mayHog: (command) => command.type === "read" && command.long,
});
