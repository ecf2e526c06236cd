import { credentials } from "@grpc/grpc-js";
import { expect, onTestFinished, test } from "vitest";
import { seeded } from "../../detection/seeded.js";
import { bareShop, Shop } from "../../support/bare-shop.js";
import { call } from "../../support/cluster.js";
import { Shoppers } from "./shoppers.js";

/** What the shoppers find wrong after twenty purchases at a bare shop, where `meddle` runs each call. */
async function problemsWith(meddle) {
  const { address, db } = await bareShop();
  const client = new Shop(address, credentials.createInsecure());
  onTestFinished(() => client.close());
  const cluster = { client: () => client };
  const acts = [];
  const shoppers = await Shoppers.start({ cluster, add: (_caller, act) => acts.push(act) }, seeded(1));
  const send = async (method, request) => ({ reply: await meddle(() => call(client, method, request), db) });
  for (let purchase = 0; purchase < 20; purchase++) await acts[0](send);
  return (await shoppers.problems(cluster)).join("\n");
}

test("an honest shop passes", async () => {
  expect(await problemsWith((run) => run())).toBe("");
});

test("calls that run twice are noticed, though the books balance", async () => {
  expect(await problemsWith((run) => run().then(run))).toMatch(/^orders grew by .*\ndepositedCents grew by /);
});

test("confirmed orders that were undone are noticed", async () => {
  const undo = (run, db) => db.exec("BEGIN") && run().finally(() => db.exec("ROLLBACK"));
  expect(await problemsWith(undo)).toContain("lost orders");
});

test("stock that vanishes is noticed", async () => {
  const steal = (run, db) => db.exec("UPDATE product SET stock = stock - 1 WHERE id = 1") && run();
  expect(await problemsWith(steal)).toContain("money or stock does not add up");
});

test("an order that is charged under two keys, or paid with no charge, is noticed", () => {
  const shoppers = new Shoppers();
  shoppers.purchases = ["1", "2"].map((id) => ({ id, card: "visa", payment: "CARD_PAID" }));
  expect(shoppers.chargeProblems("1 a\n1 a\n2 b\n")).toEqual([]);
  expect(shoppers.chargeProblems("1 a\n1 b\n").join()).toMatch(/order 1 .* two keys,order 2 .* does not bear out/);
});
