import { expect, onTestFinished, test } from "vitest";
import { testService } from "../../dist/testing/index.js";

const HOUR = 3_600_000;
const customerId = "customer-1";

async function openShop() {
  const shop = await testService("examples/shop/service.mjs");
  onTestFinished(async () => {
    expect(await shop.call("Audit")).toMatchObject({ balanced: true });
    await shop.close();
  });
  return shop;
}

test.each([
  [false, "CARD_PAID", 1],
  [true, "CARD_DECLINED", 0],
])("a purchase waits for the payment server: declined %s", async (declined, payment, lines) => {
  const shop = await openShop();
  const reply = shop.call("Purchase", { customerId, card: "visa", items: [{ productId: 1, quantity: 2 }] });
  const [{ key, payload }] = await shop.effects();
  expect(await shop.call("WatchOrder", { id: payload.orderId })).toMatchObject([{ payment: "CARD_PENDING" }]);
  await shop.finishEffect(key, { id: "charge-1", declined });
  expect(await reply).toMatchObject({ payment, lines: { length: lines } });
});

test("a purchase that is refused keeps its status, and charges nothing", async () => {
  const shop = await openShop();
  const purchase = shop.call("Purchase", { customerId, card: "visa", items: [{ productId: 1, quantity: 999_999 }] });
  await expect(purchase).rejects.toMatchObject({ code: 9, details: "only 100000 of product 1 are in stock" });
  expect(await shop.effects()).toEqual([]);
});

test("a cart expires an hour after its last change, and each night's report counts the new orders", async () => {
  const shop = await openShop();
  const add = () => shop.call("AddToCart", { customerId, productId: 1, quantity: 1, expiresAfterMs: HOUR });
  await add();
  await shop.advance(HOUR - 1);
  await add();
  await shop.advance(HOUR - 1);
  expect((await shop.call("GetCart", { customerId })).lines).toMatchObject([{ quantity: 2 }]);
  await shop.advance(1);
  expect((await shop.call("GetCart", { customerId })).lines).toEqual([]);

  await shop.advance(12 * HOUR);
  await shop.call("shop.Shop/Checkout", { customerId, items: [{ productId: 1, quantity: 1 }] });
  await shop.advance(48 * HOUR);
  expect(shop.db.prepare("SELECT orders FROM day_report").pluck().all()).toEqual([5000, 1, 0]);
});

test("a large catalogue is repriced, each product once", async () => {
  const shop = await openShop();
  await shop.call("Restock", { products: 4001 });
  expect(await shop.call("RepriceCatalogue", { percent: 100 })).toEqual({ products: 5001, repricings: "1" });
  expect(shop.db.prepare("SELECT count(*) FROM product WHERE price_cents = 2 * list_price_cents").pluck().get()).toBe(
    5001,
  );
});
