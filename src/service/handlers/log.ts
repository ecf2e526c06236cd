import { LIMITS } from "../../base/limits.js";
import type { Run } from "../../state/run.js";

const LEVELS = ["debug", "info", "warn", "error"] as const;

/** `call.context.log`. Its lines are written once in the group, and only for the run that counts. */
export type HandlerLog = Readonly<Record<(typeof LEVELS)[number], (message: string, data?: unknown) => void>>;

export interface LogLine {
  readonly level: keyof HandlerLog;
  readonly message: string;
  readonly data?: unknown;
}

export function handlerLog(run: Run): HandlerLog {
  let calls = 0;
  let bytes = 0;
  let isCut = false;
  const add = (level: LogLine["level"], parameters: unknown[]): void => {
    if (run.state !== "running" || run.replaying || ++calls > LIMITS.logLines + 1) return;
    // Even when it will be dropped: `toJSON` is the service's code, and a stack's length differs between replicas.
    const line = lineOf(level, parameters);
    if (isCut) return;
    bytes += Buffer.byteLength(line);
    isCut = calls > LIMITS.logLines || bytes > LIMITS.logBytes;
    const cut = `the rest of this request's log is dropped, as it is over ${LIMITS.logLines} lines or ${LIMITS.logBytes} bytes`;
    run.log ??= [];
    run.log.push(isCut ? lineOf("warn", [cut]) : line);
  };
  const methods = LEVELS.map((level) => [level, (...parameters: unknown[]) => add(level, parameters)]);
  return Object.fromEntries(methods) as HandlerLog;
}

/** Never throws. The data may come first, as pino has it. */
function lineOf(level: LogLine["level"], [first, second]: unknown[]): string {
  const [text, data] = typeof first === "string" ? [first, second] : [second, first];
  const message = typeof text === "string" ? text : "";
  try {
    return JSON.stringify({ level, message, data }, writable);
  } catch {
    return JSON.stringify({ level, message, data: "(cannot be written as JSON)" });
  }
}

function writable(_key: string, value: unknown): unknown {
  if (value instanceof Error) return { ...value, name: value.name, message: value.message, stack: value.stack };
  return typeof value === "bigint" ? String(value) : value;
}

export function linesOf(log: readonly string[] = []): LogLine[] {
  return log.map((line) => JSON.parse(line));
}

/** The data stays under a key of its own, so that it cannot pass for the replica's fields. */
export function writeLog(
  logger: Record<LogLine["level"], (fields: object, message: string) => void>,
  log: readonly string[],
  call: { readonly method: string; readonly clientId: string; readonly position?: number },
): void {
  for (const { level, message, data } of linesOf(log)) logger[level]({ ...call, data }, message);
}
