import { liveRun } from "../../state/run.js";
import { type AnyFunction, replace, type Scope } from "./replace.js";

/** A clock that stood still would make a loop that waits for it endless. Counting reads is the same everywhere. */
const READS_PER_MS = 10_000;
const FIELDS = ["FullYear", "Month", "Date", "Day", "Hours", "Minutes", "Seconds", "Milliseconds"];
const ISO_WITHOUT_TIME = /^([+-]\d\d)?\d{4}(-\d\d){0,2}$/;
const ISO_WITHOUT_ZONE = /^[+-]?[\d-]+T[\d:.]+$/i;
const NAMES_ZONE = /\dZ|\b(Z|UTC?|GMT|[ECMP][SD]T)\b|:[\d.]+\s*([AP]M\s*)?[+-]\d/i;

const RealDate = Date;

interface TemporalApi {
  readonly Now: object;
  readonly Instant: {
    fromEpochMilliseconds(ms: number): {
      toZonedDateTimeISO(zone: unknown): Record<"toPlainDateTime" | "toPlainDate" | "toPlainTime", () => unknown>;
    };
  };
}

export function now(): number {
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

/** Makes Date show the running request's time, in UTC. Code outside the scope keeps the Date that it had. */
export function fixClock(scope?: Scope): void {
  const outer = Date;
  const applies = scope ?? (() => true);
  const statics = {
    now: () => (applies() ? now() : outer.now()),
    parse: (text: string) => (applies() ? parse(text) : outer.parse(text)),
  };
  const fixed: DateConstructor = new Proxy(outer, {
    construct: (target, parameters, newTarget) =>
      Reflect.construct(
        target,
        applies() ? [timeOf(parameters)] : parameters,
        newTarget === fixed ? target : newTarget,
      ),
    apply: () => (applies() ? new RealDate(now()).toString() : outer()),
    get: (target, key) => (key === "now" || key === "parse" ? statics[key] : Reflect.get(target, key)),
  });
  globalThis.Date = fixed;
  outer.prototype.constructor = fixed;
}

/** Makes UTC the zone of every date. The zone of a process cannot be set for one thread. */
export function fixZone(scope?: Scope): void {
  const { prototype } = RealDate;
  for (const access of FIELDS.flatMap((field) => [`get${field}`, `set${field}`])) {
    const inUtc = Reflect.get(prototype, access.replace("et", "etUTC")) as AnyFunction | undefined;
    if (inUtc === undefined) continue;
    if (scope === undefined) Reflect.set(prototype, access, inUtc);
    else replace(prototype, access, () => inUtc, scope);
  }
  const define = (name: string, of: (date: Date) => unknown, ifInvalid: unknown): void => {
    function ifValid(this: unknown): unknown {
      return Number.isNaN((this as Date).getTime()) ? ifInvalid : of(this as Date);
    }
    replace(prototype, name, () => ifValid, scope);
  };
  define("getTimezoneOffset", () => 0, Number.NaN);
  define("getYear", (date) => date.getUTCFullYear() - 1900, Number.NaN);
  define("toDateString", dayText, "Invalid Date");
  define("toTimeString", timeText, "Invalid Date");
  define("toString", (date) => `${dayText(date)} ${timeText(date)}`, "Invalid Date");
}

/** `Temporal.Now`, where Node has it, shows what Date does. */
export function fixTemporal(scope?: Scope): void {
  const temporal = Reflect.get(globalThis, "Temporal") as TemporalApi | undefined;
  if (temporal === undefined) return;
  const instant = () => temporal.Instant.fromEpochMilliseconds(now());
  const zoned = (zone: unknown = "UTC") => instant().toZonedDateTimeISO(zone);
  const readings: Record<string, AnyFunction> = {
    instant,
    timeZoneId: () => "UTC",
    zonedDateTimeISO: zoned,
    plainDateTimeISO: (zone) => zoned(zone).toPlainDateTime(),
    plainDateISO: (zone) => zoned(zone).toPlainDate(),
    plainTimeISO: (zone) => zoned(zone).toPlainTime(),
  };
  for (const [name, reading] of Object.entries(readings)) replace(temporal.Now, name, () => reading, scope);
}

function dayText(date: Date): string {
  const [weekday, day, month, year] = date.toUTCString().split(/,? /);
  return `${weekday} ${month} ${day} ${year}`;
}

function timeText(date: Date): string {
  return `${date.toUTCString().slice(-12)}+0000 (Coordinated Universal Time)`;
}
