import { UserError } from "../../base/errors.js";

/** Where a call stands among others. */
export interface Urgency {
  /** From 1, the most urgent, to 9. */
  readonly priority: number;
  /** Orders the calls of one priority, lowest first; equal ranks go in order of arrival. A whole number from 0. */
  readonly rank: number;
}

/** What a policy may know about a call. */
export interface PriorityCall {
  /** Such as /shop.Shop/Checkout. */
  readonly method: string;
  /** Empty for an anonymous caller. */
  readonly clientId: string;
  /** The entry replica's wall clock, in milliseconds. */
  readonly now: number;
  /** How long the call may take: the caller's deadline or the group's, whichever comes first. */
  readonly timeoutMs: number;
  /** The first value of a metadata key. */
  header(key: string): string | undefined;
  /** The first request message. It is decoded only for a policy that asks. */
  // biome-ignore lint/suspicious/noExplicitAny: messages are typed by the .proto file
  readonly request?: any;
}

/**
 * A policy. It runs once for each call, on the entry replica, and its answer travels with the request.
 * What it leaves out stays as the policies before it had it.
 */
export type PriorityTransform = (call: PriorityCall, soFar: Urgency) => Partial<Urgency> | undefined;

/** Thrown by a policy of ours for a call that asks for something impossible. The call is refused. */
export class BadPriorityCall extends UserError {}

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
