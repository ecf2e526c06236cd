import { packagePath } from "../../../src/base/package-path.js";
import { call, serviceClient } from "../../support/cluster.js";
import { pick } from "./callers.js";

const Client = serviceClient(packagePath("examples/shop/shop.proto"), "shop.Shop");

/** Customers, a repricer and an auditor, and what the shop has promised them. */
export class Shoppers {
  /** Each customer's confirmed orders. */
  orders = new Map();
  /** The confirmed orders that a workflow has paid for, each with its card. */
  purchases = [];
  #confirmed = { orders: 0, depositedCents: 0 };
  #inDoubt = { orders: 0, depositedCents: 0 };
  #problems = [];

  static async start(callers, random) {
    const shoppers = new Shoppers();
    shoppers.opening = await call(callers.cluster.client({ Client }), "Audit");
    const add = (clientId, intercepted, pauseMs, act) =>
      callers.add({ Client, clientId, intercepted, random, pauseMs }, act);
    for (const intercepted of [true, false]) {
      for (const clientId of ["urgent", "normal"])
        add(clientId, intercepted, 60, (send) => shoppers.#buy(send, random));
      add("normal", intercepted, 1000, async (send) => shoppers.#checkBalance((await send("Audit", {})).reply));
    }
    const repricing = () => ({ percent: pick(random, [-20, 0, 35]), category: "home", durationMs: 10 });
    add("idle", true, 500, (send) => send("Reprice", repricing()));
    for (const intercepted of [true, false])
      add("normal", intercepted, 200, (send) => shoppers.#purchase(send, random));
    add("idle", true, 1000, (send) => send("RepriceCatalogue", repricing()));
    return shoppers;
  }

  async #buy(send, random) {
    const customerId = `customer-${1 + Math.floor(random() * 20)}`;
    if (random() < 0.3) {
      const amountCents = 1 + Math.floor(random() * 10_000);
      this.#count("depositedCents", amountCents, await send("Deposit", { customerId, amountCents }));
      return;
    }
    const items = [{ productId: pick(random, [1, 2, 11, 21]), quantity: pick(random, [1, 2]) }];
    this.#noteOrder(customerId, await send("Checkout", { customerId, items }));
  }

  async #purchase(send, random) {
    const [customerId, card] = [
      `customer-${1 + Math.floor(random() * 20)}`,
      pick(random, ["visa", "visa", "declined"]),
    ];
    const outcome = await send("Purchase", { customerId, card, items: [{ productId: 2, quantity: 1 }] });
    this.#noteOrder(customerId, outcome);
    if (outcome.reply) this.purchases.push({ ...outcome.reply, card });
  }

  /** `charges` has a line with the order and the key for each attempt. */
  chargeProblems(charges) {
    const keys = new Map();
    for (const [orderId, key] of charges
      .trim()
      .split("\n")
      .map((line) => line.split(" "))) {
      keys.set(orderId, (keys.get(orderId) ?? new Set()).add(key));
    }
    const wrong = this.purchases.filter(
      ({ id, card, payment }) => !keys.has(id) || payment !== (card === "visa" ? "CARD_PAID" : "CARD_DECLINED"),
    );
    return [
      ...(this.purchases.length === 0 ? ["no purchase was confirmed"] : []),
      ...[...keys].filter(([, all]) => all.size > 1).map(([id]) => `order ${id} was charged under two keys`),
      ...wrong.map(({ id, payment }) => `order ${id} was answered ${payment}, which its charge does not bear out`),
    ];
  }

  #noteOrder(customerId, outcome) {
    this.#count("orders", 1, outcome);
    if (!this.orders.has(customerId)) this.orders.set(customerId, []);
    if (outcome.reply) this.orders.get(customerId).push(outcome.reply);
  }

  #count(total, amount, { reply, mayHaveRun }) {
    if (reply) this.#confirmed[total] += amount;
    if (mayHaveRun) this.#inDoubt[total] += amount;
  }

  #checkBalance(audit) {
    if (audit?.balanced === false) this.#problems.push(`money or stock does not add up: ${JSON.stringify(audit)}`);
  }

  async problems(cluster) {
    const client = cluster.client({ Client });
    const closing = await call(client, "Audit");
    this.#checkBalance(closing);
    if (Number(closing.pendingPayments) > 0) this.#problems.push(`${closing.pendingPayments} orders are still pending`);
    for (const [total, least] of Object.entries(this.#confirmed)) {
      const [grown, most] = [closing[total] - this.opening[total], least + this.#inDoubt[total]];
      if (grown < least || grown > most) this.#problems.push(`${total} grew by ${grown}, not by ${least} to ${most}`);
    }
    for (const [customerId, confirmed] of this.orders) {
      const kept = await ordersOf(client, customerId);
      // Deleting as we go also catches two confirmations of one order.
      const lost = confirmed.filter((order) => !kept.delete(summaryOf(order)));
      if (lost.length > 0) this.#problems.push(`${customerId} lost orders: ${lost.slice(0, 5).map(summaryOf)}`);
    }
    return this.#problems;
  }
}

const summaryOf = ({ id, totalCents, placedAtMs }) => `${id} of ${totalCents} cents at ${placedAtMs}`;

async function ordersOf(client, customerId) {
  const summaries = new Set();
  for (let beforeId = "0"; beforeId !== undefined; ) {
    const { orders } = await call(client, "ListOrders", { customerId, beforeId, limit: 100 });
    for (const order of orders) summaries.add(summaryOf(order));
    beforeId = orders.at(-1)?.id;
  }
  return summaries;
}
