import { messageOf } from "../../base/errors.js";
import { currentRun, RefusedError, type Run } from "../../state/run.js";
import { Code, failure } from "../../wire/call.js";

const MAX_WARNINGS = 100;
const warned = new Set<string>();
let containing = false;
let guardedExit: typeof process.exit | undefined;

/** Shows the operator an exception that no caller gets to see. */
export function warnOnce(run: Run, error: unknown): void {
  const message = `${run.method} threw: ${messageOf(error)}`;
  if (warned.size >= MAX_WARNINGS || warned.has(message)) return;
  warned.add(message);
  process.emitWarning(message, { type: "HandlerWarning", detail: error instanceof Error ? error.stack : undefined });
}

/**
 * Keeps an exception in a handler's timer or stray promise from ending the process; it fails that run at most.
 * A listener would do so for every other error in the process too, so this filters the events instead.
 */
export function containStrayErrors(): void {
  refuseLateExits();
  if (containing) return;
  containing = true;
  const emit = process.emit;
  process.emit = function (this: unknown, event: string, ...values: unknown[]): boolean {
    const run = event === "uncaughtException" || event === "unhandledRejection" ? currentRun() : undefined;
    if (run === undefined) return Reflect.apply(emit, this, [event, ...values]);
    const [error] = values;
    if (run.state !== "aborted") warnOnce(run, error);
    run.crash(failure(Code.unknown, error instanceof RefusedError ? error.message : "Unknown error"));
    return true;
  } as typeof process.emit;
}

/** The request may be stable by then, and every replica would exit again each time that it replays it. */
function refuseLateExits(): void {
  // A test runner puts back its own between files.
  if (process.exit === guardedExit) return;
  const { exit } = process;
  guardedExit = (code) => {
    if ((currentRun()?.state ?? "running") === "running") return exit.call(process, code);
    throw new RefusedError("process.exit() was ignored, because the request that called it had already ended");
  };
  process.exit = guardedExit;
}
