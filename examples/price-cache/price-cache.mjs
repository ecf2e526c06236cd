import { setTimeout as sleep } from "node:timers/promises";

export const GROUP = "prices";

/** A front end's cache of prices. It caches only while it is in the group, where it hears of every change. */
export class PriceCache {
  #prices = new Map();
  #member;
  #closed = false;

  /** `fetchPrice(productId)` asks the shop. */
  constructor(groups, name, fetchPrice) {
    this.name = name;
    this.fetchPrice = fetchPrice;
    this.listening = this.#listen(groups);
  }

  get connected() {
    return this.#member !== undefined;
  }

  async price(productId) {
    // A change replaces the map, so an answer that was already on its way lands in the old one.
    const prices = this.connected ? this.#prices : new Map();
    if (!prices.has(productId)) prices.set(productId, await this.fetchPrice(productId));
    return prices.get(productId);
  }

  /** Runs something that changes prices, and then tells every front end. */
  async change(action) {
    const member = this.#member;
    if (member === undefined) throw new Error(`${this.name} is not in group ${GROUP}, so it could not tell the others`);
    try {
      return await action();
    } finally {
      // A call that failed may have taken effect all the same.
      this.#prices = new Map();
      await member.send("changed");
    }
  }

  async close() {
    this.#closed = true;
    await this.#member?.leave();
    await this.listening;
  }

  async #listen(groups) {
    while (!this.#closed) {
      try {
        const member = await groups.join(GROUP, this.name);
        if (this.#closed) return await member.leave();
        this.#prices = new Map();
        this.#member = member;
        // A new view counts as a change too: a front end may have died between changing a price and saying so.
        for await (const _event of member) this.#prices = new Map();
      } catch (error) {
        this.#member = undefined;
        console.error(`${this.name} does without its cache for now: ${error.message}`);
        await sleep(500);
      }
    }
    this.#member = undefined;
  }
}
