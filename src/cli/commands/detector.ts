import { type Command, InvalidArgumentError } from "commander";
import { UserError } from "../../base/errors.js";
import {
  configureDetector,
  type LinkBehaviour,
  LONGEST_DETECTION_MS,
  type QualityBounds,
} from "../../detection/estimator.js";
import { addCommand, type Flags, print, wholeNumber } from "../command.js";

function numberUpTo(max: number, hint: string): (text: string) => number {
  return (text) => {
    if (/^(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(text) && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(hint);
  };
}

const EXAMPLE =
  "eropsar detector configure --detection-ms 1000 --recurrence-ms 3600000 --mistake-ms 1000 --loss 0.01759 --variance 25.3356";

export function register(program: Command): void {
  const detector = addCommand(program, "detector", "work out a failure detector's settings", EXAMPLE);
  addCommand(detector, "configure", "turn bounds on quality into a heartbeat period and a margin", EXAMPLE)
    .requiredOption("--detection-ms <ms>", "the longest time to detect a crash", wholeNumber(1, LONGEST_DETECTION_MS))
    .requiredOption("--recurrence-ms <ms>", "the least mean time between mistakes", wholeNumber(0))
    .requiredOption("--mistake-ms <ms>", "the longest mean length of a mistake", wholeNumber(0))
    .requiredOption("--loss <p>", "the chance of losing a heartbeat", numberUpTo(1, "Use 0 to 1, such as 0.02."))
    .requiredOption(
      "--variance <ms2>",
      "the variance of the delay, in square milliseconds",
      numberUpTo(Number.MAX_SAFE_INTEGER, "Use a number of at least 0, such as 25.3."),
    )
    .withJson()
    .action((options: QualityBounds & LinkBehaviour & Flags) => {
      const timing = configureDetector(options, options);
      if (!timing) {
        throw new UserError(
          "these bounds cannot be met on this link; allow slower detection, or more or longer mistakes",
        );
      }
      print(options, timing, ({ periodMs, marginMs }) => `period ${periodMs} ms, margin ${marginMs} ms`);
    });
}
