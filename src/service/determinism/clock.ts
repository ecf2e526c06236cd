import { liveRun } from "../../state/run.js";
import { replace } from "./replace.js";

/** A clock that stood still would make a loop that waits for it endless. Counting reads is the same everywhere. */
const READS_PER_MS = 10_000;
const FIELDS = ["FullYear", "Month", "Date", "Day", "Hours", "Minutes", "Seconds", "Milliseconds"];
const ISO_WITHOUT_TIME = /^([+-]\d\d)?\d{4}(-\d\d){0,2}$/;
const ISO_WITHOUT_ZONE = /^[+-]?[\d-]+T[\d:.]+$/i;
const NAMES_ZONE = /\dZ|\b(Z|UTC?|GMT|[ECMP][SD]T)\b|:[\d.]+\s*([AP]M\s*)?[+-]\d/i;

const RealDate = Date;

function now(): number {
  const run = liveRun();
  return run === undefined ? RealDate.now() : run.circumstances.time + Math.floor(run.clockReads++ / READS_PER_MS);
}

function parse(value: unknown): number {
  const text = String(value);
  if (ISO_WITHOUT_ZONE.test(text)) return RealDate.parse(`${text}Z`);
  const hasZone = ISO_WITHOUT_TIME.test(text) || NAMES_ZONE.test(text.replace(/\(.*/, ""));
  return RealDate.parse(hasZone ? text : `${text} UTC`);
}

function timeOf(parameters: unknown[]): unknown {
  if (parameters.length === 0) return now();
  if (parameters.length > 1) return Reflect.apply(RealDate.UTC, undefined, parameters);
  const [value] = parameters;
  return typeof value === "string" || value instanceof String ? parse(value) : value;
}

/** Makes this thread's Date show the running request's time, in UTC. The zone of a process cannot be set for one thread. */
export function fixClock(): void {
  const statics = { now, parse };
  globalThis.Date = new Proxy(RealDate, {
    construct: (target, parameters, newTarget) =>
      Reflect.construct(target, [timeOf(parameters)], newTarget === Date ? target : newTarget),
    apply: () => new RealDate(now()).toString(),
    get: (target, key) => (key === "now" || key === "parse" ? statics[key] : Reflect.get(target, key)),
  });
  const { prototype } = RealDate;
  prototype.constructor = Date;
  for (const access of FIELDS.flatMap((field) => [`get${field}`, `set${field}`])) {
    const inUtc: unknown = Reflect.get(prototype, access.replace("et", "etUTC"));
    if (inUtc !== undefined) Reflect.set(prototype, access, inUtc);
  }
  const define = (name: string, of: (date: Date) => unknown, ifInvalid: unknown): void =>
    replace(prototype, name, () => {
      return function () {
        return Number.isNaN((this as Date).getTime()) ? ifInvalid : of(this as Date);
      };
    });
  define("getTimezoneOffset", () => 0, Number.NaN);
  define("getYear", (date) => date.getUTCFullYear() - 1900, Number.NaN);
  define("toDateString", dayText, "Invalid Date");
  define("toTimeString", timeText, "Invalid Date");
  define("toString", (date) => `${dayText(date)} ${timeText(date)}`, "Invalid Date");
}

function dayText(date: Date): string {
  const [weekday, day, month, year] = date.toUTCString().split(/,? /);
  return `${weekday} ${month} ${day} ${year}`;
}

function timeText(date: Date): string {
  return `${date.toUTCString().slice(-12)}+0000 (Coordinated Universal Time)`;
}
