import type Database from "better-sqlite3";
import { Cron } from "croner";
import { messageOf, UserError } from "../base/errors.js";
import { checksumOfMessages } from "../execution/executor/reply-table.js";
import type { Service } from "../service/load-service.js";
import type { Call } from "../wire/call.js";
import { callOf } from "./context-methods.js";
import { fireCall } from "./system-methods.js";

/** How far the replicas' clocks may differ before one is taken for wrong. */
const LONGEST_ERROR_MS = 60_000;

export interface Timetable {
  /** Stays the same across releases of the service, unless the schedule itself changes. */
  readonly name: string;
  readonly call: Call;
  readonly priority: number | undefined;
  nextAfter(time: number): number;
}

export function timetablesOf(service: Service): Timetable[] {
  return (service.module.schedules ?? []).map(({ method, cron, timeZone, request, priority }, index) => {
    try {
      const call = callOf(service, method, request);
      if (service.methods.find(({ path }) => path === call.method)?.factory !== "workflows") {
        throw new Error(`${method} is not among the module's workflows`);
      }
      new Intl.DateTimeFormat("en", { timeZone });
      const times = new Cron(cron, { timezone: timeZone });
      // Croner takes a text with a colon for one date.
      if (times.getPattern() === undefined || times.nextRun() === null) throw new Error(`"${cron}" never comes`);
      const nextAfter = (time: number): number => times.nextRun(new Date(time))?.getTime() ?? Number.POSITIVE_INFINITY;
      return {
        name: [call.method, cron, timeZone, checksumOfMessages(call.messages)].join(" "),
        call,
        priority,
        nextAfter,
      };
    } catch (error) {
      throw new UserError(`schedules[${index}]: ${messageOf(error)}`);
    }
  });
}

/** The request that a schedule needs now, if any, or else the time when it will. */
export function dueOf({ name, call, nextAfter }: Timetable, db: Database.Database, now: number): Call | number {
  const through = db.prepare("SELECT through FROM _eropsar_schedules WHERE name = ?").pluck().get(name);
  // A new schedule has missed nothing, and one that a wrong clock has timed starts over.
  if (typeof through !== "number" || through > now + LONGEST_ERROR_MS) {
    return fireCall({ name, after: through as number | undefined, at: now, call: undefined });
  }
  const next = nextAfter(through);
  return next <= now ? fireCall({ name, after: through, at: now, call }) : next;
}
