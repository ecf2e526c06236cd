// With the shop's replicas running: node examples/price-cache/run.mjs [ADDRESS...]
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { credentials, loadPackageDefinition, status } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { connectGroups } from "eropsar/groups";
import { GROUP, PriceCache } from "./price-cache.mjs";

const given = process.argv.slice(2);
const addresses = given.length > 0 ? given : ["127.0.0.1:7001", "127.0.0.1:7002", "127.0.0.1:7003"];
const proto = loadSync(fileURLToPath(new URL("../shop/shop.proto", import.meta.url)), { longs: Number });
const shop = new (loadPackageDefinition(proto).shop.Shop)(addresses[0], credentials.createInsecure());
const call = (method, request) => promisify(shop[method].bind(shop))(request);

// Each front end prefers a different replica.
const clients = addresses.map((_, at) =>
  connectGroups({ addresses: [...addresses.slice(at), ...addresses.slice(0, at)] }),
);
// Invalidations may arrive in any order, so the cheapest stack will do.
await clients[0].create(GROUP, { stack: ["reliable"] }).catch((error) => {
  if (error.code !== status.ALREADY_EXISTS) throw error;
});

let fetches = 0;
async function fetchPrice(productId) {
  fetches++;
  return (await call("GetProduct", { productId })).priceCents;
}
const caches = clients.map((groups, at) => new PriceCache(groups, `front-${at + 1}`, fetchPrice));

async function until(condition) {
  for (const giveUpAt = Date.now() + 30_000; !(await condition()); await sleep(10)) {
    if (Date.now() > giveUpAt) throw new Error("gave up waiting");
  }
}

const shown = () => Promise.all(caches.map((cache) => cache.price(1)));
await until(() => caches.every((cache) => cache.connected));

for (const percent of [-20, 0]) {
  await caches[0].change(() => call("Reprice", { percent, durationMs: 10 }));
  const { priceCents } = await call("GetProduct", { productId: 1 });
  await until(async () => (await shown()).every((price) => price === priceCents));
  fetches = 0;
  for (let view = 0; view < 1000; view++) await shown();
  console.log(
    `list price ${percent}%: the front ends show ${await shown()}; 1000 more views each made ${fetches} calls`,
  );
}

await Promise.all(caches.map((cache) => cache.close()));
for (const client of [...clients, shop]) client.close();
