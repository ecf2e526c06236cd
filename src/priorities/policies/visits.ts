import { LIMITS } from "../../base/limits.js";
import type { PriorityCall, PriorityTransform } from "../../service/module.js";
import { BadPriorityCall, pathOf } from "./transform.js";

const VISIT_KEY = "eropsar-visit-id";

/** One stay in the shop. Times are wall-clock milliseconds. */
export interface Visit {
  readonly startedAt: number;
  /** Up to a tenth of `idleMs` old, so that most calls change nothing. */
  readonly seenAt: number;
  readonly buyer: boolean;
}

/** The visits that the group knows of. */
export interface VisitBook {
  get(id: string): Visit | undefined;
  /** Tells the group. Every replica adds it to what it has with `mergeVisits`. */
  note(id: string, visit: Visit): void;
}

interface VisitSettings {
  /** The thesis's m1. */
  readonly highMs: number;
  /** The thesis's m2. */
  readonly mediumMs: number;
  /** A visit with no call for this long is over. */
  readonly idleMs: number;
  /** The methods that add to a cart or buy. */
  readonly buying: readonly string[];
  readonly high: number;
  readonly medium: number;
  readonly low: number;
}

/** The adaptive shop policy: a visit starts high and sinks while it only browses; once it buys, it is high for good. */
export function byVisit(settings: VisitSettings, book: VisitBook): PriorityTransform {
  const { highMs, mediumMs, idleMs, high, medium, low } = settings;
  const buying = new Set(settings.buying.map(pathOf));
  return (call) => {
    const id = visitIdOf(call);
    if (id === undefined) return undefined;
    const known = book.get(id);
    const visit = mergeVisits(known, { startedAt: call.now, seenAt: call.now, buyer: buying.has(call.method) }, idleMs);
    if (visit.buyer !== known?.buyer || visit.seenAt - known.seenAt >= idleMs / 10) book.note(id, visit);
    const ageMs = call.now - visit.startedAt;
    if (visit.buyer || ageMs < highMs) return { priority: high };
    return { priority: ageMs < highMs + mediumMs ? medium : low };
  };
}

/** Neither the order of two notes nor a repeat changes the result, so replicas that hear the same notes agree. */
export function mergeVisits(known: Visit | undefined, heard: Visit, idleMs: number): Visit {
  if (known === undefined || heard.startedAt - known.seenAt > idleMs) return heard;
  if (known.startedAt - heard.seenAt > idleMs) return known;
  return {
    startedAt: Math.min(known.startedAt, heard.startedAt),
    seenAt: Math.max(known.seenAt, heard.seenAt),
    buyer: known.buyer || heard.buyer,
  };
}

/** A visit id counts within its client, so that no client can touch another's visit. */
function visitIdOf(call: PriorityCall): string | undefined {
  const named = call.header(VISIT_KEY) ?? "";
  if (named.length > LIMITS.idBytes) throw new BadPriorityCall(`${VISIT_KEY} is longer than ${LIMITS.idBytes} bytes`);
  return named === "" && call.clientId === "" ? undefined : `${named}\n${call.clientId}`;
}
