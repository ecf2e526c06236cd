import type { PriorityTransform } from "../../service/module.js";
import { BadPriorityCall } from "./transform.js";

export const DECLARED_PRIORITY_KEY = "eropsar-priority";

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
