import { resolve } from "node:path";
import { credentials } from "@grpc/grpc-js";
import { expect, onTestFinished, test, vi } from "vitest";
import { startPaymentServer } from "../../examples/shop/payment-server.mjs";
import { bareShop, Shop } from "../support/bare-shop.js";
import { call, testCluster } from "../support/cluster.js";
import { sleep, until } from "../support/wait.js";

const checkout = (customerId, card) => ({ customerId, card, items: [{ productId: 7, quantity: 1 }] });
const allPaid = (client) =>
  until("nothing is pending", async () => (await call(client, "Audit")).pendingPayments === "0");

test("under kills and rollbacks, each confirmed order is charged once, and no undone checkout is", async () => {
  const cluster = await testCluster({ service: resolve("examples/shop/service.mjs") });
  const requests = [];
  let killNext = false;
  let killed: string | undefined;
  const payments = await startPaymentServer({
    async beforeAnswer({ key }) {
      // The worst moment: the card is charged, and the replica never hears of it.
      if (requests.push(key) % 5 === 0) throw new Error("the answer is lost");
      if (!killNext) return;
      killNext = false;
      const coordinator = await cluster.coordinator();
      await cluster.kill(coordinator);
      killed = coordinator;
    },
  });
  onTestFinished(payments.close);
  const env = { SHOP_PAYMENT_URL: payments.url };
  for (const id of cluster.ids) cluster.start(id, { env });
  await cluster.ready();
  await cluster.setPriorities({ vip: 1, bulk: 9 });
  const client = cluster.client({ Client: Shop });

  // An urgent checkout takes the order number that an undone one had, and a repricing changes its amount.
  const confirmed = [];
  let [shopping, rollbacks] = [true, 0];
  const shoppers = ["bulk", "bulk", "bulk", "vip"].map(async (clientId, index) => {
    for (let round = 0; shopping; round++) {
      const [customerId, card] = [`customer-${index + 1}`, round % 7 === 3 ? "declined" : "visa"];
      const options = { clientId, headers: { "eropsar-timing": "1" } };
      const order = await call(client, "Checkout", checkout(customerId, card), options);
      confirmed.push({
        orderId: Number(order.id),
        amountCents: Number(order.totalCents),
        declined: card === "declined",
      });
      rollbacks += Number(/rollbacks=(\d+)/.exec(order.trailers["eropsar-timing"])?.[1] ?? 0);
      if (clientId === "vip") {
        await call(client, "Reprice", { percent: round % 50, category: "audio", durationMs: 1 }, options);
        // Priority is strict: on a slow machine, a pause of fixed length would starve the others until their deadline.
        const orders = confirmed.length;
        await until("a less urgent checkout gets through", () => confirmed.length > orders || !shopping);
      }
      await sleep(Math.random() * 30);
    }
  });
  for (let kills = 0; kills < 2; kills++) {
    const [orders, undone] = [confirmed.length, rollbacks];
    await until("checkouts are confirmed and undone", () => confirmed.length > orders + 15 && rollbacks > undone);
    [killNext, killed] = [true, undefined];
    cluster.start(await until("the coordinator is killed", () => killed), { env });
    await cluster.ready();
  }
  shopping = false;
  await Promise.all(shoppers);
  await allPaid(client);

  const byOrder = (charges) => charges.toSorted((x, y) => x.orderId - y.orderId);
  const charged = [...payments.charges.values()].map(({ id, key, ...charge }) => charge);
  expect(byOrder(charged)).toEqual(byOrder(confirmed));
  expect(requests.length).toBeGreaterThan(charged.length);
  const paidCents = charged.reduce((total, { amountCents, declined }) => total + (declined ? 0 : amountCents), 0);
  expect(await call(client, "Audit")).toMatchObject({ balanced: true, cardCents: String(paidCents) });
  expect((await cluster.verify()).equal).toBe(true);
});

test("on a bare server the shop charges a card by itself, and a declined order goes back to stock", async () => {
  const payments = await startPaymentServer();
  vi.stubEnv("SHOP_PAYMENT_URL", payments.url);
  const client = new Shop((await bareShop()).address, credentials.createInsecure());
  onTestFinished(() => void [payments.close(), client.close(), vi.unstubAllEnvs()]);
  for (const card of ["visa", "declined"]) await call(client, "Checkout", checkout("customer-1", card));
  await allPaid(client);
  expect((await call(client, "ListOrders", { customerId: "customer-1", limit: 3 })).orders).toMatchObject([
    { payment: "CARD_DECLINED", totalCents: "0", lines: [] },
    { payment: "CARD_PAID", totalCents: "6099" },
    { payment: "FROM_BALANCE" },
  ]);
  expect(await call(client, "GetProduct", { productId: 7 })).toMatchObject({ stock: "99999" });
  expect(await call(client, "Audit")).toMatchObject({ balanced: true, cardCents: "6099" });
});
