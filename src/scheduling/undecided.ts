import { BACKGROUND_PRIORITY, isFromCaller, type Request, type Rules } from "./decision.js";

/** Counts the requests that entered at this replica and are in no decision yet, so that slow instances shed load too. */
export class Undecided {
  readonly #byPriority = Array.from({ length: BACKGROUND_PRIORITY + 1 }, () => ({ requests: 0, bytes: 0 }));

  add(request: Request): void {
    this.#count(request, 1);
  }

  remove(request: Request): void {
    this.#count(request, -1);
  }

  /** Whether those that would go before `request` are enough to fill the queue by themselves. */
  fillsQueueFor(request: Request, rules: Rules): boolean {
    let requests = 0;
    let bytes = 0;
    for (let priority = 1; priority <= request.priority; priority++) {
      requests += this.#byPriority[priority]?.requests ?? 0;
      bytes += this.#byPriority[priority]?.bytes ?? 0;
    }
    return isFromCaller(request) && (requests >= rules.queueRequests || bytes >= rules.queueBytes);
  }

  #count({ priority, body }: Request, sign: 1 | -1): void {
    const counts = this.#byPriority[priority];
    if (counts === undefined) return;
    counts.requests += sign;
    counts.bytes += sign * body.length;
  }
}
