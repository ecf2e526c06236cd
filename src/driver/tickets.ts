import { crc32 } from "node:zlib";
import { decode, Reader, uint } from "../base/codec.js";
import type { RequestName } from "../execution/executor/protocol.js";
import { replyKey } from "../execution/executor/reply-table.js";
import { ADMIN_PRIORITY, type Request } from "../scheduling/decision.js";
import type { Released } from "../scheduling/scheduler.js";
import { Code, callCodec, type Outcome, type Reply, refusal, replyCodec, unplaced } from "../wire/call.js";
import type { ExecutorFeed, Recalled } from "./executor-feed.js";
import type { Context } from "./ports.js";
import type { ReadBarrier } from "./read-barrier.js";
import { stopping, timedOut } from "./refusals.js";

export type Ticket = RequestName & { readonly floor: number };

const POLL_MS = 20;
/** A repeat of a finished request may be in History too, so the table is asked about those as well, if less often. */
const RECALL_PENDING_EVERY_MS = 1000;
/** A fence makes every replica send its undecided calls again, so they need time to get through between two. */
const FENCE_EVERY_MS = 500;
const FENCE_KEYS = 1024;
const REMEMBERED_REPEATS = 16_384;

const FORGOTTEN = refusal(
  Code.aborted,
  "the ticket is older than the reply table; its outcome is unknown",
  "forgotten",
);
const NOT_FOUND = refusal(Code.notFound, "the request was removed before it was stable, or never submitted", "not-run");
const NOT_FOUND_YET = refusal(
  Code.notFound,
  "the group does not have the request, but cannot rule out its arrival until all replicas are upgraded; its outcome is unknown",
  "unknown",
);

interface Fetch {
  readonly ticket: Ticket;
  readonly key: number;
  readonly giveUpAt: number;
  readonly answer: (reply: Reply) => void;
  /** "missing": a look found it nowhere. "fenced": and no submission from before that can be decided any more. */
  stage: "sought" | "missing" | "fenced";
  askedAt: number;
}

/** One search for some fetches: in History as it was after a barrier, and in the reply table up to that GEP. */
interface Look {
  readonly fetches: readonly { readonly fetch: Fetch; readonly fenced: boolean }[];
  found: { readonly gep: number; readonly unstable: ReadonlySet<number> } | undefined;
}

function keyOf(clientId: string, requestId: string): number {
  return crc32(replyKey(clientId, requestId));
}

/** Two ids with one key cost a wait or a vaguer answer, and never a wrong one. */
export function keyOfRequest({ clientId, body }: Request): number {
  return keyOf(clientId, decode(callCodec, body).requestId);
}

/** Finds the reply of a submitted call on any replica. It says "not run" only of one that has not run and never will. */
export class Tickets {
  readonly #fetches = new Set<Fetch>();
  #look: Look | undefined;
  #pollAt = 0;
  /** Infinity while a fence is on its way. */
  #fenceAt = 0;
  /**
   * The position of each recent request that got the reply of an earlier one. That reply may lie before its ticket's
   * floor, so the floor does not tell when the table has forgotten it. Nothing is known up to `#unseenThrough`.
   */
  readonly #repeats = new Map<number, number>();
  #unseenThrough: number;
  #seenThrough: number;

  constructor(
    private readonly context: Context,
    private readonly barrier: ReadBarrier,
    private readonly feed: ExecutorFeed,
  ) {
    this.#unseenThrough = context.scheduler.released;
    this.#seenThrough = context.scheduler.released;
  }

  /** Returns a function that cancels the fetch, which then gets no answer. */
  fetch(ticket: Ticket, timeoutMs: number, answer: Fetch["answer"]): () => void {
    const { host } = this.context;
    const key = keyOf(ticket.clientId, ticket.requestId);
    const giveUpAt = host.now() + timeoutMs;
    const fetch: Fetch = { ticket, key, giveUpAt, answer, stage: "sought", askedAt: Number.NEGATIVE_INFINITY };
    this.#fetches.add(fetch);
    this.#pollAt = 0;
    host.wake();
    return () => void this.#fetches.delete(fetch);
  }

  released({ position, entry, reply }: Released): void {
    if (position !== this.#seenThrough + 1) this.#unseenThrough = position - 1;
    this.#seenThrough = position;
    // A reply starts with the position of its run.
    if (uint.read(new Reader(reply)) === position) return;
    const key = keyOfRequest(entry.request);
    this.#repeats.delete(key);
    this.#repeats.set(key, position);
    for (const [oldest, at] of this.#repeats) {
      if (this.#repeats.size <= REMEMBERED_REPEATS) break;
      this.#repeats.delete(oldest);
      this.#unseenThrough = Math.max(this.#unseenThrough, at);
    }
  }

  step(now: number): void {
    if (this.#look) this.#recall(this.#look, now);
    if (this.#fetches.size === 0 || now < this.#pollAt) return;
    this.#pollAt = now + POLL_MS;
    for (const fetch of this.#fetches) {
      if (now >= fetch.giveUpAt)
        this.#refuse(fetch, timedOut(this.context.consensus.coordinator !== undefined, "unknown"));
    }
    if (now >= this.#fenceAt) this.#fence();
    if (this.#look === undefined) this.#startLook();
  }

  stop(): void {
    for (const fetch of this.#fetches) this.#refuse(fetch, stopping("unknown"));
  }

  #startLook(): void {
    const fetches = [...this.#fetches].map((fetch) => ({ fetch, fenced: fetch.stage === "fenced" }));
    const look: Look = { fetches, found: undefined };
    this.#look = look;
    this.barrier.wait(() => {
      const { gep, unstable } = this.context.schedule.history;
      const clients = new Set(fetches.map(({ fetch }) => fetch.ticket.clientId));
      const keys = unstable.flatMap(({ request }) => (clients.has(request.clientId) ? keyOfRequest(request) : []));
      look.found = { gep, unstable: new Set(keys) };
      this.context.host.wake();
    });
  }

  /** An executor that has started again knows only its last commit, and what it has done since. */
  #recall({ fetches, found }: Look, now: number): void {
    const { scheduler } = this.context;
    if (found === undefined || scheduler.verified < found.gep) return;
    this.#look = undefined;
    for (const { fetch, fenced } of fetches) {
      const pending = found.unstable.has(fetch.key);
      if (!this.#fetches.has(fetch) || (pending && now - fetch.askedAt < RECALL_PENDING_EVERY_MS)) continue;
      fetch.askedAt = now;
      this.feed.recall(fetch.ticket, (recalled) => {
        const reply = recalled.reply && decode(replyCodec, recalled.reply);
        if (reply === undefined && !pending) this.#missing(fetch, fenced, recalled);
        // The table also holds the reply at which this replica differs from the group.
        else if (reply !== undefined && reply.position <= scheduler.verified) this.#answer(fetch, reply);
      });
    }
  }

  #missing(fetch: Fetch, fenced: boolean, { forgotten }: Recalled): void {
    const { floor } = fetch.ticket;
    const { released } = this.context.scheduler;
    const unseenThrough = released > this.#seenThrough ? released : this.#unseenThrough;
    const mayHaveRepeated = floor < Math.max(unseenThrough, this.#repeats.get(fetch.key) ?? 0);
    if (floor < forgotten || (forgotten > 0 && mayHaveRepeated)) this.#refuse(fetch, FORGOTTEN);
    else if (fenced) this.#refuse(fetch, NOT_FOUND);
    else if (!this.context.schedule.protocol2) this.#refuse(fetch, NOT_FOUND_YET);
    else if (fetch.stage === "sought") fetch.stage = "missing";
  }

  /** A submission may be waiting at a replica that is cut off, or be on its way from one. */
  #fence(): void {
    const fetches = [...this.#fetches].filter(({ stage }) => stage === "missing").slice(0, FENCE_KEYS);
    if (fetches.length === 0) return;
    this.#fenceAt = Number.POSITIVE_INFINITY;
    this.context.session.submit({
      priority: ADMIN_PRIORITY,
      seal: () => ({ type: "fence", keys: fetches.map(({ key }) => key) }),
      decided: (now) => {
        for (const fetch of fetches) fetch.stage = "fenced";
        this.#fenceAt = now + FENCE_EVERY_MS;
        this.#pollAt = now;
      },
    });
  }

  #refuse(fetch: Fetch, outcome: Outcome): void {
    this.#answer(fetch, unplaced(outcome, 0));
  }

  #answer(fetch: Fetch, reply: Reply): void {
    if (this.#fetches.delete(fetch)) fetch.answer(reply);
  }
}
