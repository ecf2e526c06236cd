import { UserError } from "../../base/errors.js";
import type { PriorityCall, PriorityTransform, Urgency } from "../../service/module.js";

/** Thrown by a policy of ours for a call that asks for something impossible. The call is refused. */
export class BadPriorityCall extends UserError {}

export function asPriority(value: unknown): number | undefined {
  const number = typeof value === "string" || typeof value === "bigint" ? Number(value) : value;
  return isPriority(number) ? number : undefined;
}

function isPriority(value: unknown): value is number {
  return Number.isInteger(value) && (value as number) >= 1 && (value as number) <= 9;
}

/** Applies the policies in order, so the last one with an opinion wins. One that fails is reported and passed over. */
export function combine(
  policies: readonly PriorityTransform[],
  defaultPriority: number,
  failed: (error: unknown, index: number) => void,
): (call: PriorityCall) => Urgency {
  const start: Urgency = { priority: defaultPriority, rank: 0 };
  return (call) => {
    let urgency = start;
    for (let index = 0; index < policies.length; index++) {
      try {
        urgency = changed(urgency, policies[index]?.(call, { priority: urgency.priority, rank: urgency.rank }));
      } catch (error) {
        if (error instanceof BadPriorityCall) throw error;
        failed(error, index);
      }
    }
    return urgency;
  };
}

function changed(before: Urgency, change: Partial<Urgency> | undefined): Urgency {
  if (change === undefined || change === null) return before;
  if (change instanceof Promise) {
    change.catch(() => {});
    throw new Error("a policy must answer at once, not with a promise");
  }
  if (typeof change !== "object") throw new Error("a policy must return { priority, rank }, part of it, or nothing");
  const { priority = before.priority, rank = before.rank } = change;
  if (!isPriority(priority)) throw new Error(`priority must be a whole number from 1 to 9, not ${String(priority)}`);
  if (!Number.isSafeInteger(rank) || rank < 0)
    throw new Error(`rank must be a whole number from 0, not ${String(rank)}`);
  return { priority, rank };
}

const DECLARED_PRIORITY_KEY = "eropsar-priority";

/** The client table. `priorityOf` gives undefined for a client that is not listed. */
export function byClient(priorityOf: (clientId: string) => number | undefined): PriorityTransform {
  return ({ clientId }) => ({ priority: priorityOf(clientId) });
}

/** Keys are written "package.Service/Method", or "package.Service" for its other methods. */
export function byMethod(priorities: Readonly<Record<string, number>>): PriorityTransform {
  const byPath = new Map(Object.entries(priorities).map(([name, priority]) => [pathOf(name), priority]));
  return ({ method }) => ({ priority: byPath.get(method) ?? byPath.get(method.slice(0, method.lastIndexOf("/"))) });
}

/** A trusted client, such as a web tier, names each call's priority. What any other client says is ignored. */
export function declaredBy(trusted: readonly string[]): PriorityTransform {
  const clients = new Set(trusted);
  return (call) => {
    const declared = clients.has(call.clientId) ? call.header(DECLARED_PRIORITY_KEY) : undefined;
    if (declared === undefined) return undefined;
    if (/^[1-9]$/.test(declared)) return { priority: Number(declared) };
    throw new BadPriorityCall(`${DECLARED_PRIORITY_KEY} must be a digit from 1 to 9`);
  };
}

/** Every call is equal, so they run in order of arrival. */
export function fifo(priority: number): PriorityTransform {
  return () => ({ priority, rank: 0 });
}

/** Within a priority, the call that must end first runs first. Entry replicas agree as far as their clocks do. */
export function earliestDeadlineFirst(): PriorityTransform {
  return ({ now, timeoutMs }) => ({ rank: Math.ceil(now + timeoutMs) });
}

export function pathOf(method: string): string {
  return method.startsWith("/") ? method : `/${method}`;
}
