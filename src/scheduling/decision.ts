import type { EstimatePair, Pair } from "../agreement/agreement.js";

/** Callers have priorities 1 (the most urgent) to 9. These two are ours, and are never shed. */
export const ADMIN_PRIORITY = 0;
export const BACKGROUND_PRIORITY = 10;

/** A call as the scheduler sees it. The entry replica stamps it once, so no replica's own tables matter later. */
export interface Request {
  readonly type: "request";
  readonly priority: number;
  /** Orders requests of one priority, lowest first. Equal ranks are served in order of arrival. */
  readonly rank: number;
  /** Counted from the decision that admits it. */
  readonly timeoutMs: number;
  readonly clientId: string;
  /** The starvation guard; 0 is never. */
  readonly promoteAfterMs: number;
  readonly promoteAfterDisplacements: number;
  /** Opaque until the executor. */
  readonly body: Buffer;
}

export function isFromCaller({ priority }: Request): boolean {
  return priority !== ADMIN_PRIORITY && priority !== BACKGROUND_PRIORITY;
}

/** The code that a replica runs. */
export interface Release {
  readonly migrations: number;
  readonly methods: readonly string[];
}

/**
 * A replica that knows verdicts and fences lists this among its methods, where the first release stores it unread.
 * Neither is sent before all members have listed it, so until then every byte is one that the first release reads.
 */
export const PROTOCOL_2 = "eropsar:protocol:2";

export interface Address {
  readonly id: string;
  readonly address: string;
  readonly peerAddress: string;
}

export type MembershipChange =
  | ({ readonly type: "add" } & Address)
  | ({ readonly type: "move" } & Address)
  | { readonly type: "promote"; readonly id: string }
  | { readonly type: "remove"; readonly id: string };

/** Bytes for a feature that shares the log. The schedule only hands them on, so they never meet a handler. */
export interface Notice {
  readonly type: "notice";
  readonly channel: string;
  readonly data: Buffer;
}

/** What a replica can ask the group to decide. */
export type Submission =
  | Request
  /** Opens a session in place of `previous`, so that a late hello from an earlier run can never reopen its own. */
  | { readonly type: "hello"; readonly previous: number; readonly forgot: boolean; readonly release: Release }
  /** Takes back an earlier request of the same session. */
  | { readonly type: "cancel"; readonly sequence: number }
  /** The executor died while it ran this request. */
  | { readonly type: "crash"; readonly serial: number }
  | { readonly type: "membership"; readonly change: MembershipChange }
  | { readonly type: "nothing" }
  | Notice
  /** Passes over all that is on its way to a decision. It is sent again, but for the submitted calls with these keys. */
  | { readonly type: "fence"; readonly keys: readonly number[] };

/** How many undecided submissions a session may have numbered. A fence skips as many numbers, so it can never change. */
export const WINDOW_SUBMISSIONS = 1024;

export function payloadBytes(submission: Submission): number {
  if (submission.type === "request") return submission.body.length;
  return submission.type === "notice" ? submission.data.length : 0;
}

/** Consecutive submissions of one session, which is one run of one replica. The first has sequence number `first`. */
export interface Batch {
  readonly origin: string;
  readonly session: number;
  readonly first: number;
  readonly submissions: readonly Submission[];
}

/** The coordinator's settings travel with each decision, so replicas with different files still agree. */
export interface Rules {
  readonly queueRequests: number;
  readonly queueBytes: number;
  /** Of one client at one priority. */
  readonly queuePerClient: number;
  /** False keeps the first unstable request in its place. */
  readonly interrupt: boolean;
}

export interface Founding {
  readonly members: readonly Address[];
  /** The lineage of the group: what tells it from another of the same name. */
  readonly lineage: string;
}

/** The value of the order agreement. Removals follow from it: by cancellation, by `clock` and by `rules`. */
export interface Order {
  /** The coordinator's wall clock, for handlers. */
  readonly time: number;
  /** The group's own milliseconds, for deadlines. It never jumps with a wall clock. */
  readonly clock: number;
  readonly seed: Buffer;
  readonly rules: Rules;
  /** In the first decision only. */
  readonly founding: Founding | undefined;
  readonly batches: readonly Batch[];
}

/** A replica's EP, and the instance whose History it speaks of. */
export interface ProgressReport {
  readonly instance: number;
  readonly ep: number;
  /** Its result at each unstable position up to `ep`. Protocol 1 has none. */
  readonly results?: readonly number[];
}

/** What f+1 replicas have done alike. */
export interface Verdict {
  readonly gep: number;
  /** Their result at each position that becomes stable. */
  readonly results: readonly number[];
  /** No f+1 agree on the request after `gep`, which is removed. */
  readonly disputed: boolean;
}

export type Estimate = EstimatePair<Batch, ProgressReport>;
/** The order, and the new GEP: with a verdict, or in protocol 1 without. */
export type Decision = Pair<Order, Verdict | number>;
