import { promisify } from "node:util";
import { credentials, status } from "@grpc/grpc-js";
import { expect, onTestFinished, test } from "vitest";
import { bareShop, Shop } from "../support/bare-shop.js";

async function openShop() {
  const { address, db } = await bareShop();
  const client = new Shop(address, credentials.createInsecure());
  onTestFinished(() => client.close());
  return { db, call: (method, request = {}) => promisify(client[method]).call(client, request) };
}

test("a customer finds a product, pays for a cart and sees the order", async () => {
  const { call } = await openShop();
  const customerId = "007";
  const { products } = await call("Search", { text: "BLUE lamp", limit: 1 });
  expect(products).toEqual([{ id: 1, name: "Blue lamp 1", category: "home", priceCents: "3899", stock: "100000" }]);
  expect((await call("ListProducts", { category: "home", afterId: 1, limit: 2 })).products).toMatchObject([
    { id: 11 },
    { id: 21 },
  ]);
  await call("Deposit", { customerId, amountCents: 10_000 });
  await call("AddToCart", { customerId, productId: 1, quantity: 3 });
  expect(await call("RemoveFromCart", { customerId, productId: 1, quantity: 1 })).toMatchObject({ totalCents: "7798" });

  const order = await call("Checkout", { customerId });
  expect(order.lines).toEqual([{ productId: 1, quantity: 2, priceCents: "3899" }]);
  expect(await call("ListOrders", { customerId })).toEqual({ orders: [order] });
  expect(await call("GetAccount", { customerId })).toMatchObject({ balanceCents: "2202" });
  expect(await call("GetProduct", { productId: 1 })).toMatchObject({ stock: "99998" });
  expect(await call("GetCart", { customerId })).toMatchObject({ lines: [] });
  expect(await call("Audit")).toMatchObject({ balanced: true, orders: "5001" });
});

test("a refused call has the right status and writes nothing, even with no transaction around it", async () => {
  const { call, db } = await openShop();
  const customerId = "customer-1";
  const item = (productId, quantity) => ({ productId, quantity });
  const before = db.serialize();
  for (const [method, request, code] of [
    ["Checkout", { customerId }, status.FAILED_PRECONDITION],
    ["Checkout", { customerId, items: [item(100, 60_000), item(100, 60_000)] }, status.FAILED_PRECONDITION],
    ["Checkout", { customerId, items: [item(1, 90_000)] }, status.FAILED_PRECONDITION],
    ["Checkout", { customerId, items: [item(1, 1), item(1001, 1)] }, status.NOT_FOUND],
    ["Checkout", { customerId, items: [item(1, -1)] }, status.INVALID_ARGUMENT],
    ["Checkout", { customerId: "nobody", items: [item(1, 1)] }, status.NOT_FOUND],
    ["Deposit", { customerId, amountCents: -5 }, status.INVALID_ARGUMENT],
    ["Deposit", { amountCents: 5 }, status.INVALID_ARGUMENT],
    ["AddToCart", { customerId, productId: 0, quantity: 1 }, status.NOT_FOUND],
    ["ListProducts", { limit: -1 }, status.INVALID_ARGUMENT],
    ["Reprice", { percent: -100 }, status.INVALID_ARGUMENT],
    ["Reprice", { category: "' OR 1 --" }, status.NOT_FOUND],
  ]) {
    await expect(call(method, request), `${method} ${JSON.stringify(request)}`).rejects.toMatchObject({ code });
  }
  expect(db.serialize().equals(before)).toBe(true);
});

test("repricing keeps whole cents, the report agrees with the audit, and the audit notices a lost cent", async () => {
  const { call, db } = await openShop();
  expect(await call("Reprice", { percent: -33, durationMs: 1 })).toEqual({ products: 1000, repricings: "1" });
  expect(db.prepare("SELECT price_cents FROM product WHERE id = 1").pluck().get()).toBe(2612);
  expect((await call("SalesReport")).revenueCents).toBe((await call("Audit")).revenueCents);
  db.exec("UPDATE account SET balance_cents = balance_cents - 1 WHERE customer_id = 'customer-1'");
  expect(await call("Audit")).toMatchObject({ balanced: false });
});
