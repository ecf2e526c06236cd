import type { Envelope } from "../envelope.js";

const WINDOW_BYTES = 512 * 1024;
const ASK_AGAIN_MS = 100;

/** Back-pressure within one view: a site sends at most one window beyond what every other site has granted. */
export class Credit {
  #sent = 0;
  #askedFor = 0;
  #askAgainAt = 0;
  readonly #granted: number[];
  /** Each site's request that has not been answered. */
  readonly #requests: number[];

  constructor(sites: number, self: number) {
    this.#requests = new Array(sites).fill(0);
    this.#granted = this.#requests.with(self, Number.POSITIVE_INFINITY);
  }

  get available(): number {
    return WINDOW_BYTES - Math.max(0, this.#sent - Math.min(...this.#granted));
  }

  spend(bytes: number): void {
    this.#sent += bytes;
  }

  read({ from, ask, grant }: Envelope): void {
    this.#granted[from] = Math.max(this.#granted[from] ?? 0, grant);
    this.#requests[from] = Math.max(this.#requests[from] ?? 0, ask);
  }

  /** What to ask of every site now, or 0. */
  ask(nowMs: number): number {
    const again = nowMs >= this.#askAgainAt && this.available <= 0;
    if (!again && this.#sent - this.#askedFor < WINDOW_BYTES / 4) return 0;
    this.#askAgainAt = nowMs + ASK_AGAIN_MS;
    this.#askedFor = this.#sent;
    return this.#sent;
  }

  /** What to grant a site now, or 0. */
  grant(site: number, hasRoom: () => boolean): number {
    const request = this.#requests[site] ?? 0;
    if (request === 0 || !hasRoom()) return 0;
    this.#requests[site] = 0;
    return request;
  }
}
