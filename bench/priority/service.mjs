import { pbkdf2Sync, randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import shop from "../../examples/shop/service.mjs";

export const PAGE_MS = 10;

/** The same clock in every process of the machine. */
export const nowMs = () => Number(process.hrtime.bigint()) / 1e6;

export const hashOf = (salt, iterations) => pbkdf2Sync("correct horse", salt, iterations, 64, "sha512");

export const BULK = {
  schema: "CREATE TABLE price (id INTEGER PRIMARY KEY, name TEXT, cents INTEGER)",
  fill: `WITH RECURSIVE row (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM row LIMIT 1000000)
    INSERT INTO price SELECT id, 'product ' || id, id % 10000 FROM row`,
  update: "UPDATE price SET cents = cents + 1",
};

export default {
  proto: "./bench.proto",
  protoOptions: { longs: Number, defaults: true, includeDirs: ["../../examples/shop"] },
  migrations: [
    ...shop.migrations,
    "CREATE TABLE work (done INTEGER); INSERT INTO work VALUES (0)",
    "CREATE TABLE login (id INTEGER PRIMARY KEY, salt BLOB, hash BLOB)",
    BULK.schema,
  ],
  services({ db }) {
    const count = db.prepare("UPDATE work SET done = done + 1");
    const addLogin = db.prepare("INSERT INTO login (salt, hash) VALUES (?, ?)");
    const handlers = shop.services({ db })["shop.Shop"];
    const page = (name) => (call, callback) => {
      sleep(PAGE_MS, undefined, { signal: call.context.signal }).then(() => handlers[name](call, callback), callback);
    };
    return {
      "bench.Peak": { Search: page("Search"), AddToCart: page("AddToCart"), Checkout: page("Checkout") },
      "bench.Work": {
        async Do({ request: { awaitMs, computeMs, hashIterations, fill, update }, context }) {
          if (hashIterations > 0) {
            const salt = randomBytes(16);
            addLogin.run(salt, hashOf(salt, hashIterations));
          } else if (fill || update) {
            db.exec(fill ? BULK.fill : BULK.update);
          } else {
            count.run();
            for (const endAt = nowMs() + computeMs; computeMs > 0 && nowMs() < endAt; );
            if (awaitMs > 0) await sleep(awaitMs, undefined, { signal: context.signal });
          }
        },
      },
    };
  },
};
