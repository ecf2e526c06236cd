import { assert } from "../base/errors.js";
import { isFromCaller, type Request, type Rules } from "./decision.js";

/** A request with what the deciding instance gave it. */
export interface Entry {
  readonly request: Request;
  readonly origin: string;
  readonly session: number;
  readonly sequence: number;
  readonly serial: number;
  readonly time: number;
  readonly seed: Buffer;
  /** On the group's clock. */
  readonly admittedAt: number;
  promoted: boolean;
  displacements: number;
  crashes: number;
}

export type RemovalReason = "deadline" | "cancelled" | "crashed" | "disputed" | "queueFull" | "clientShare";

interface Removal {
  readonly entry: Entry;
  readonly reason: RemovalReason;
}

/** What has happened to History since the last call of `takeChanges`. */
export interface Changes {
  readonly stable: readonly Entry[];
  readonly removed: readonly Removal[];
  /** Positions before this one hold what they held. Infinity when all do. */
  readonly firstChanged: number;
}

const PROMOTED_PRIORITY = 1;
/** One crash may be the machine's fault. */
const CRASHES_TO_REMOVE = 2;

/**
 * The agreed sequence of requests. Positions are absolute and start at 1. Those up to GEP are stable and have left
 * this structure; the rest are kept in order of priority, and may move or be removed.
 */
export class History {
  #stable: Entry[] = [];
  #removed: Removal[] = [];
  #firstChanged = Number.POSITIVE_INFINITY;
  #requests = 0;
  #bytes = 0;
  readonly #perClient: Map<string, number>[] = [];
  #dueAt = 0;

  constructor(
    public gep: number,
    readonly unstable: Entry[],
  ) {
    for (const entry of unstable) this.#account(entry, 1);
  }

  get end(): number {
    return this.gep + this.unstable.length;
  }

  /** The size of the callers' unstable requests. */
  get bytes(): number {
    return this.#bytes;
  }

  /** No deadline or promotion falls due before this time on the group's clock. */
  get dueAt(): number {
    return this.unstable.length === 0 ? Number.POSITIVE_INFINITY : this.#dueAt;
  }

  stabilize(gep: number): void {
    assert(gep >= this.gep && gep <= this.end, "GEP moves forward, within History");
    for (const entry of this.unstable.splice(0, gep - this.gep)) {
      this.#account(entry, -1);
      this.#stable.push(entry);
      if (entry.promoted) this.#dueAt = 0;
    }
    this.gep = gep;
  }

  /** Removes the first unstable request, on whose result the replicas do not agree. */
  dispute(): void {
    this.#remove(0, "disputed");
  }

  /** Removes what is past its deadline, and promotes what has starved. */
  age(clock: number, rules: Rules): void {
    if (clock < this.#dueAt) return;
    for (let index = this.unstable.length - 1; index >= 0; index--) {
      if (deadlineOf(this.unstable[index] as Entry) <= clock) this.#remove(index, "deadline");
    }
    this.#promoteOldestStarved(clock, rules);
    const promoting = this.unstable.some((entry) => entry.promoted);
    this.#dueAt = Number.POSITIVE_INFINITY;
    for (const entry of this.unstable) {
      this.#dueAt = Math.min(this.#dueAt, deadlineOf(entry), promoting ? this.#dueAt : starvesAt(entry));
    }
  }

  /** Inserts by priority, first come first served within one. A full queue sheds from its least urgent end. */
  insert(entry: Entry, rules: Rules): void {
    const { request } = entry;
    const clientQueued = this.#perClient[request.priority]?.get(request.clientId) ?? 0;
    if (clientQueued >= rules.queuePerClient) {
      this.#removed.push({ entry, reason: "clientShare" });
      return;
    }
    this.#place(entry, this.#indexFor(request.priority, request.rank, rules));
    this.#account(entry, 1);
    this.#dueAt = Math.min(this.#dueAt, deadlineOf(entry), starvesAt(entry));
    while (this.#requests > rules.queueRequests || this.#bytes > rules.queueBytes) {
      this.#remove(
        this.unstable.findLastIndex((queued) => isFromCaller(queued.request)),
        "queueFull",
      );
    }
  }

  cancel(origin: string, session: number, sequence: number): void {
    const index = this.unstable.findIndex(
      (e) => e.sequence === sequence && e.session === session && e.origin === origin,
    );
    if (index >= 0) this.#remove(index, "cancelled");
  }

  crashedOn(serial: number): void {
    const index = this.unstable.findIndex((entry) => entry.serial === serial);
    const entry = this.unstable[index];
    if (entry !== undefined && ++entry.crashes >= CRASHES_TO_REMOVE) this.#remove(index, "crashed");
  }

  /** Whether the request would go before one that is here. */
  wouldDisplace({ priority, rank }: Request): boolean {
    const last = this.unstable.at(-1);
    return last !== undefined && precedes(priority, rank, last);
  }

  /** How many unstable requests would go before this one, if it may interrupt. */
  placeOf({ priority, rank }: Request): number {
    return this.#indexFor(priority, rank, { interrupt: true });
  }

  /** Whether a decision made now would shed the request at once. */
  wouldShed(request: Request, rules: Rules): boolean {
    return isFromCaller(request) && this.#requests >= rules.queueRequests && !this.wouldDisplace(request);
  }

  takeChanges(): Changes {
    const changes = { stable: this.#stable, removed: this.#removed, firstChanged: this.#firstChanged };
    this.#stable = [];
    this.#removed = [];
    this.#firstChanged = Number.POSITIVE_INFINITY;
    return changes;
  }

  /** One at a time, so that an urgent caller never waits for more than one promoted request. */
  #promoteOldestStarved(clock: number, rules: Rules): void {
    let oldest: Entry | undefined;
    for (const entry of this.unstable) {
      if (entry.promoted) return;
      if (starvesAt(entry) <= clock && entry.serial < (oldest?.serial ?? Number.POSITIVE_INFINITY)) oldest = entry;
    }
    if (oldest === undefined) return;
    const from = this.unstable.indexOf(oldest);
    const to = this.#indexFor(PROMOTED_PRIORITY, 0, rules);
    oldest.promoted = true;
    if (to >= from) return;
    this.unstable.splice(from, 1);
    this.#place(oldest, to);
  }

  #indexFor(priority: number, rank: number, rules: Pick<Rules, "interrupt">): number {
    let high = this.unstable.length;
    let low = rules.interrupt ? 0 : Math.min(1, high);
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (precedes(priority, rank, this.unstable[middle] as Entry)) high = middle;
      else low = middle + 1;
    }
    return low;
  }

  #place(entry: Entry, index: number): void {
    const displaced = this.unstable[index];
    if (displaced === undefined) this.unstable.push(entry);
    else {
      // Only the first displaced request can have lost work, and it loses it once in a decision.
      if (this.gep + index + 1 < this.#firstChanged) displaced.displacements++;
      this.#dueAt = Math.min(this.#dueAt, starvesAt(displaced));
      this.unstable.splice(index, 0, entry);
    }
    this.#changed(index);
  }

  #remove(index: number, reason: RemovalReason): void {
    const [entry] = this.unstable.splice(index, 1);
    assert(entry !== undefined, "only a request in History is removed");
    this.#account(entry, -1);
    this.#removed.push({ entry, reason });
    this.#changed(index);
    if (entry.promoted) this.#dueAt = 0;
  }

  #changed(index: number): void {
    this.#firstChanged = Math.min(this.#firstChanged, this.gep + index + 1);
  }

  #account(entry: Entry, sign: 1 | -1): void {
    if (!isFromCaller(entry.request)) return;
    const { priority, clientId, body } = entry.request;
    this.#requests += sign;
    this.#bytes += sign * body.length;
    // Anonymous callers are many clients, so they have no share.
    if (clientId === "") return;
    this.#perClient[priority] ??= new Map();
    const counts = this.#perClient[priority];
    const count = (counts.get(clientId) ?? 0) + sign;
    if (count === 0) counts.delete(clientId);
    else counts.set(clientId, count);
  }
}

/** The priority that places an entry. */
export function urgencyOf(entry: Entry): number {
  return entry.promoted ? PROMOTED_PRIORITY : entry.request.priority;
}

function precedes(priority: number, rank: number, entry: Entry): boolean {
  const urgency = urgencyOf(entry);
  return priority < urgency || (priority === urgency && !entry.promoted && rank < entry.request.rank);
}

function deadlineOf(entry: Entry): number {
  return entry.admittedAt + entry.request.timeoutMs;
}

function starvesAt({ request, admittedAt, displacements }: Entry): number {
  if (request.priority <= PROMOTED_PRIORITY) return Number.POSITIVE_INFINITY;
  if (request.promoteAfterDisplacements > 0 && displacements >= request.promoteAfterDisplacements) return admittedAt;
  return request.promoteAfterMs > 0 ? admittedAt + request.promoteAfterMs : Number.POSITIVE_INFINITY;
}
