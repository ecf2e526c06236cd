import { UserError } from "../../base/errors.js";
import type { PriorityCall, PriorityTransform, Urgency } from "../../service/module.js";

/** Thrown by a policy of ours for a call that asks for something impossible. The call is refused. */
export class BadPriorityCall extends UserError {}

export function asPriority(value: unknown): number | undefined {
  const number = typeof value === "string" || typeof value === "bigint" ? Number(value) : value;
  return isPriority(number) ? number : undefined;
}

export function isPriority(value: unknown): value is number {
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
