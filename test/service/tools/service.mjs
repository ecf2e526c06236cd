// Both example shops, Knex and TypeORM in one module, so that one cluster tests them all.
import { appendFileSync, existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { loadSync } from "@grpc/proto-loader";
import Knex from "knex";
import { DataSource, EntitySchema } from "typeorm";
import drizzleShop from "./drizzle-shop/dist/service.js";
import nestShop from "./nest-shop/dist/service.js";

const here = (name) => fileURLToPath(new URL(name, import.meta.url));
const Shelf = new EntitySchema({
  name: "shelf",
  columns: { id: { type: "integer", primary: true }, count: { type: "integer" } },
});

/** A call whose metadata names this place says so in a file, and waits for the test, or until it is given up. */
async function hold(call, place) {
  const [gate] = call.metadata.get(place);
  if (gate === undefined) return;
  appendFileSync(here(`${gate}.waiting`), ".");
  while (!existsSync(here(`${gate}.open`)) && !call.cancelled) await sleep(10);
}

function heldAfterWrites(handlers, name) {
  const held = (call, callback) =>
    handlers[name](call, (...answer) => hold(call, "inside").then(() => callback(...answer)));
  return { ...handlers, [name]: held };
}

function stock({ db }) {
  const knex = Knex({ client: "better-sqlite3", useNullAsDefault: true });
  knex.client.acquireConnection = async () => db;
  knex.client.releaseConnection = async () => {};

  const source = new DataSource({
    type: "better-sqlite3",
    database: ":memory:",
    driver: new Proxy(class {}, { construct: () => db }),
    entities: [Shelf],
  });
  const ready = source.initialize();

  return {
    async TakeWithKnex(call) {
      await hold(call, "before");
      return knex.transaction(async (transaction) => {
        const [shelf] = await transaction("shelf").decrement("count", call.request.count).returning("count");
        await hold(call, "inside");
        if (shelf.count < 0) throw { code: 9, details: "too few" };
        return shelf;
      });
    },
    async TakeWithTypeorm(call) {
      await ready;
      if (source.createQueryRunner().isTransactionActive) throw new Error("an earlier run has left its transaction");
      await hold(call, "before");
      return source.transaction(async (manager) => {
        const shelf = await manager.findOneByOrFail(Shelf, { id: 1 });
        await manager.save(Shelf, Object.assign(shelf, { count: shelf.count - call.request.count }));
        await hold(call, "inside");
        if (shelf.count < 0) throw { code: 9, details: "too few" };
        return shelf;
      });
    },
    async Left() {
      await ready;
      const [{ count }, other] = [await knex("shelf").first(), await source.manager.findOneBy(Shelf, { id: 1 })];
      return { count: count === other.count ? count : -1 };
    },
    async TakeUnshared() {
      const own = Knex({ client: "better-sqlite3", connection: { filename: ":memory:" }, useNullAsDefault: true });
      return own("shelf")
        .first()
        .finally(() => own.destroy());
    },
  };
}

export default {
  definitions: [...drizzleShop.definitions, ...nestShop.definitions, loadSync(here("stock.proto"))["stock.Stock"]],
  proto: ["drizzle-shop/shop.proto", "nest-shop/shop.proto", "stock.proto"],
  reads: ["stock.Stock/Left"],
  migrations: "drizzle-shop/drizzle",
  services: (resources) => ({
    "store.Store": heldAfterWrites(drizzleShop.services(resources)["store.Store"], "checkout"),
    "tickets.BoxOffice": heldAfterWrites(nestShop.services(resources)["tickets.BoxOffice"], "Buy"),
    "stock.Stock": stock(resources),
  }),
};
