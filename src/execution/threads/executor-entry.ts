import { ExecutorLoop } from "../executor-loop.js";
import { faultReport } from "../sqlite/faults.js";
import { commandsCodec, reportCodec } from "./codecs.js";
import { serveLoop } from "./serve-loop.js";

await serveLoop({
  commands: commandsCodec,
  output: reportCodec,
  open: (loaded, settings, { emit, wake }) =>
    ExecutorLoop.open(loaded, settings, { sharesThread: false, report: emit, wake }),
  fault: faultReport,
  mayHog: () => true,
});
