import { loadPackageDefinition, Server, ServerCredentials } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import Database from "better-sqlite3";
import { onTestFinished } from "vitest";
import shop from "../../examples/shop/service.mjs";
import { freeAddress } from "./ports.js";

export const SHOP_PROTO = "examples/shop/shop.proto";
export const shopDefinition = loadSync(SHOP_PROTO, { longs: String, enums: String, defaults: true, oneofs: true });
export const { Shop } = loadPackageDefinition(shopDefinition).shop;

/** The shop on plain grpc-js and SQLite, with no replica, until the running test ends. */
export async function bareShop(prepare = (_server) => {}) {
  const db = new Database(":memory:");
  for (const migration of shop.migrations) db.exec(migration);
  const server = new Server();
  server.addService(Shop.service, shop.services({ db })["shop.Shop"]);
  prepare(server);
  const address = await freeAddress();
  await new Promise((resolve, reject) =>
    server.bindAsync(address, ServerCredentials.createInsecure(), (error) => (error ? reject(error) : resolve(0))),
  );
  onTestFinished(() => server.forceShutdown());
  return { address, db };
}
