import { decode } from "../base/codec.js";
import { Code, callCodec, type Outcome, refusal, replyCodec } from "../execution/call.js";
import { replyKey } from "../execution/reply-table.js";
import type { Core } from "./core.js";
import { stopping, timedOut, unplaced } from "./driver/refusals.js";
import type { Answer, Gateway } from "./gateway.js";

type Ticket = Parameters<Gateway["fetch"]>[0];

const POLL_MS = 20;

interface Fetch {
  readonly ticket: Ticket;
  readonly giveUpAt: number;
  readonly answer: Answer;
  /** The request was in History when the last look began. */
  pending: boolean;
  askedAt: number;
}

/** Finds the reply of a submitted call on any replica: in the reply table, or once it has left the unstable part. */
export class Tickets {
  readonly #fetches = new Set<Fetch>();
  #timer: NodeJS.Timeout | undefined;
  /** The GEP of the look in progress, once it has passed the barrier. */
  #look: { readonly fetches: readonly Fetch[]; gep: number | undefined } | undefined;

  constructor(private readonly core: Core) {
    core.on("run", () => {
      this.#look = undefined;
      for (const fetch of this.#fetches) this.#refuse(fetch, stopping("unknown"));
    });
  }

  fetch(ticket: Ticket, timeoutMs: number, answer: Answer): () => void {
    const fetch = { ticket, giveUpAt: performance.now() + timeoutMs, answer, pending: false, askedAt: 0 };
    this.#fetches.add(fetch);
    this.#timer ??= setInterval(() => this.#poll(), POLL_MS);
    this.#poll();
    return () => void this.#fetches.delete(fetch);
  }

  #poll(): void {
    const driver = this.core.run?.driver;
    const now = performance.now();
    for (const fetch of this.#fetches) {
      if (driver === undefined) this.#refuse(fetch, stopping("unknown"));
      else if (now >= fetch.giveUpAt)
        this.#refuse(fetch, timedOut(driver.consensus.coordinator !== undefined, "unknown"));
    }
    if (this.#fetches.size === 0 || driver === undefined) {
      clearInterval(this.#timer);
      this.#timer = undefined;
    } else if (this.#look === undefined) {
      const look = { fetches: [...this.#fetches], gep: undefined as number | undefined };
      this.#look = look;
      driver.barrier.wait(() => {
        look.gep = driver.schedule.history.gep;
        this.#markPending(look.fetches);
        this.#recall();
      });
    } else this.#recall();
  }

  #markPending(fetches: readonly Fetch[]): void {
    const clients = new Set(fetches.map(({ ticket }) => ticket.clientId));
    const unstable = this.core.run?.driver.schedule.history.unstable ?? [];
    const keys = new Set<string>();
    for (const { request } of unstable) {
      if (clients.has(request.clientId))
        keys.add(replyKey(request.clientId, decode(callCodec, request.body).requestId));
    }
    for (const fetch of fetches) fetch.pending = keys.has(replyKey(fetch.ticket.clientId, fetch.ticket.requestId));
  }

  /** Once the executor has come as far as the look, a request that is in neither place does not exist. */
  #recall(): void {
    const driver = this.core.run?.driver;
    const look = this.#look;
    if (driver === undefined || look?.gep === undefined || driver.scheduler.released < look.gep) return;
    this.#look = undefined;
    for (const fetch of look.fetches) {
      const { ticket, pending } = fetch;
      // A repeat of a finished request may be pending too, so the table is asked either way, if less often.
      if (pending && performance.now() - fetch.askedAt < 50 * POLL_MS) continue;
      fetch.askedAt = performance.now();
      driver.feed.recall(ticket, ({ reply, forgotten }) => {
        if (reply === undefined && !pending) this.#refuse(fetch, ticket.floor < forgotten ? FORGOTTEN : NOT_FOUND);
        else if (reply !== undefined && this.#fetches.delete(fetch)) fetch.answer(decode(replyCodec, reply));
      });
    }
  }

  #refuse(fetch: Fetch, outcome: Outcome): void {
    if (this.#fetches.delete(fetch)) fetch.answer(unplaced(outcome, 0));
  }
}

const FORGOTTEN = refusal(
  Code.aborted,
  "the ticket is older than the reply table; its outcome is unknown",
  "forgotten",
);
const NOT_FOUND = refusal(Code.notFound, "the request was removed before it was stable, or never submitted", "not-run");
