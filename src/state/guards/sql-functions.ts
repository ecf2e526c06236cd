import { randomBytes } from "node:crypto";
import Database from "better-sqlite3";
import { RefusedError, type Run } from "../run.js";

/** Which arguments of each date function are time values. Modifiers follow them. */
export const DATE_FUNCTIONS: Readonly<Record<string, readonly number[]>> = {
  date: [0],
  time: [0],
  datetime: [0],
  julianday: [0],
  unixepoch: [0],
  strftime: [1],
  timediff: [0, 1],
};
const MAX_BLOB_BYTES = 256 * 1024 * 1024;

let calendar: Database.Database | undefined;
const calendarStatements = new Map<string, Database.Statement>();

/** SQLite's own function, from a connection on which it is not replaced. */
function builtIn(name: string, values: readonly unknown[]): unknown {
  const key = name + values.length;
  let statement = calendarStatements.get(key);
  if (statement === undefined) {
    calendar ??= new Database(":memory:").defaultSafeIntegers();
    statement = calendar.prepare(`SELECT ${name}(${values.map(() => "?").join()})`).pluck();
    calendarStatements.set(key, statement);
  }
  return statement.get(values);
}

function keywordOf(value: unknown): string {
  if (typeof value !== "string" && !Buffer.isBuffer(value)) return "";
  // SQLite stops reading at a NUL.
  const end = value.indexOf("\0");
  const length = end < 0 ? value.length : end;
  return length <= 9 ? value.slice(0, length).toString().toLowerCase() : "";
}

export const MEANS_NOW = /^(now|subsec|subsecond)$/;

/** One of SQLite's own functions that `replaceSqlFunctions` defines anew, and that a schema may call. */
export function isReplaced(name: string): boolean {
  return Object.hasOwn(DATE_FUNCTIONS, name) || name === "random" || name === "randomblob";
}

interface FunctionHost {
  running(): Run | undefined;
  /** A date function is about to read the clock. Throws if it must not. */
  readingClock(name: string): void;
}

/** Makes SQLite's clock and random numbers those of the running request, and its time zone UTC. */
export function replaceSqlFunctions(native: Database.Database, { running, readingClock }: FunctionHost): void {
  const now = (): string => new Date(running()?.circumstances.time ?? Date.now()).toISOString();
  const random = (count: number): Buffer => running()?.random.bytes(count) ?? randomBytes(count);

  for (const [name, times] of Object.entries(DATE_FUNCTIONS)) {
    // Only a deterministic function may stand in an index or a generated column.
    native.function(name, { varargs: true, deterministic: true, safeIntegers: true }, (...given: unknown[]) => {
      if (given.length === times[0]) given.push("now");
      const values: unknown[] = [];
      given.forEach((value, index) => {
        const keyword = keywordOf(value);
        if (times.includes(index) && MEANS_NOW.test(keyword)) {
          readingClock(name);
          values.push(now());
          if (keyword !== "now" && name !== "timediff") values.push(keyword);
        } else if (index === 0 || (keyword !== "localtime" && keyword !== "utc")) {
          values.push(value);
        }
      });
      return builtIn(name, values);
    });
  }
  native.function("current_date", () => now().slice(0, 10));
  native.function("current_time", () => now().slice(11, 19));
  native.function("current_timestamp", () => now().slice(0, 19).replace("T", " "));

  native.function("random", () => {
    const value = random(8).readBigInt64LE();
    // Like SQLite, never the one value that abs() cannot take.
    return value === -(2n ** 63n) ? 0n : value;
  });
  native.function("randomblob", (size: unknown) => {
    const count = Math.max(Math.trunc(Number(size)) || 1, 1);
    if (count > MAX_BLOB_BYTES) throw new Database.SqliteError("string or blob too big", "SQLITE_TOOBIG");
    return random(count);
  });
  native.function("total_changes", () => {
    throw new RefusedError("total_changes() is not allowed: it counts one replica's work, undone work included");
  });
}
