import { UserError } from "../base/errors.js";
import type { Feature } from "../server/feature.js";
import type { Schedule } from "../service/module.js";
import { checkKeys, isFunction, isObject, type KeyRule } from "../service/module-check.js";
import { ADVANCE, advanceHandler, effectEnded, startHandler } from "./advance.js";
import { CONTEXT_METHODS } from "./context-methods.js";
import { CAPABILITY, SCHEDULE_TABLE, WORKFLOW_METHODS } from "./system-methods.js";
import { WORKFLOW_TABLES } from "./tables.js";

const isText = (value: unknown): boolean => typeof value === "string" && value !== "";
const SCHEDULE_KEYS: Readonly<Record<keyof Schedule, KeyRule>> = {
  method: [isText, 'the name of a workflow, as "package.Service/Method"'],
  cron: [isText, 'a cron pattern such as "0 3 * * *"'],
  timeZone: [isText, 'a time zone such as "UTC" or "Europe/Lisbon"'],
  request: [isObject, "the workflow's request message"],
  priority: [(value) => Number.isInteger(value) && Number(value) >= 1 && Number(value) <= 9, "from 1 to 9"],
};
const MAX_SCHEDULES = 100;

function areSchedules(given: unknown): boolean {
  if (!Array.isArray(given) || given.length > MAX_SCHEDULES) return false;
  for (const [index, schedule] of given.entries()) {
    for (const required of ["method", "cron", "timeZone"]) {
      checkKeys(isObject(schedule) ? schedule : {}, SCHEDULE_KEYS, required, `schedules[${index}]`);
    }
  }
  return true;
}

/** Methods whose progress is in the replicated state, so that they can wait and survive a crash between their steps. */
export const workflows: Feature = {
  tables: WORKFLOW_TABLES + SCHEDULE_TABLE,
  systemMethods: WORKFLOW_METHODS,
  contextMethods: CONTEXT_METHODS,
  factory: "workflows",
  moduleKeys: {
    workflows: [isFunction, 'a function such as ({ db }) => ({ "package.Service": { async Method(call, flow) {} } })'],
    schedules: [
      areSchedules,
      `a list of up to ${MAX_SCHEDULES} such as { method, cron: "0 3 * * *", timeZone: "UTC" }`,
    ],
  },
  handler(method, parts) {
    if (method === ADVANCE) return advanceHandler(parts);
    return parts.handlerOf(method)?.definition.factory === "workflows" ? startHandler(parts) : undefined;
  },
  effectEnded,
  async complete(service) {
    const { workflows, schedules } = service.module;
    if (schedules !== undefined) (await import("./schedules.js")).timetablesOf(service);
    if (workflows === undefined) return service;
    for (const { path, factory, requestStream, responseStream, readOnly, local } of service.methods) {
      if (factory !== "workflows" || !(requestStream || responseStream || readOnly || local)) continue;
      throw new UserError(`the workflow ${path.slice(1)} must be a unary method that is neither local nor a read`);
    }
    return { ...service, capabilities: [...service.capabilities, CAPABILITY] };
  },
  start: async (replica) => (await import("./on-replica.js")).startWorkflows(replica),
  startInTest: async (host) => host.service.module.workflows && (await import("./in-test.js")).workflowsInTest(host),
};
