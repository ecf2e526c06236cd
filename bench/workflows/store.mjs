import { charge } from "./provider.mjs";

export const PRODUCTS = 1_000_000;
const ROWS_PER_CALL = 500;
const DAY_MS = 86_400_000;

export const CATALOGUE = {
  schema: "CREATE TABLE product (id INTEGER PRIMARY KEY, name TEXT, cents INTEGER, stock INTEGER)",
  fill: (rows) => `WITH RECURSIVE row (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM row LIMIT ${rows})
    INSERT OR IGNORE INTO product SELECT id, 'product ' || id, 1000 + id % 1000, 1000000 FROM row`,
  reprice: "UPDATE product SET cents = cents + 1",
};

function orders(db) {
  const take = db.prepare("UPDATE product SET stock = stock - 1 WHERE id = ? RETURNING cents");
  const add = db.prepare("INSERT INTO orders VALUES (NULL, ?, ?, ?) RETURNING id, cents, status");
  return (product, status) => add.get(product, take.get(product).cents, status);
}

export default {
  proto: "./store.proto",
  migrations: [
    `${CATALOGUE.schema}; ${CATALOGUE.fill(1000)}`,
    "CREATE TABLE orders (id INTEGER PRIMARY KEY, product INTEGER, cents INTEGER, status TEXT)",
    "CREATE TABLE kv (key INTEGER PRIMARY KEY, value BLOB)",
  ],
  effects: { charge: { run: charge } },

  services({ db }) {
    const place = orders(db);
    const put = db.prepare("INSERT INTO kv VALUES (?, ?) ON CONFLICT DO UPDATE SET value = excluded.value");
    const audit = db.prepare(`SELECT (SELECT count(*) FROM orders WHERE status = 'paid') AS paid,
      (SELECT sum(cents - 1000 - id % 1000) FROM product) AS raisedCents`);
    return {
      "bench.Store": {
        Fill: async () => void db.exec(CATALOGUE.fill(PRODUCTS)),
        Buy: async ({ request }) => place(request.product, "paid"),
        Put: async ({ request }) => void put.run(request.key, request.value),
        Audit: async () => audit.get(),
        async StartSleepers({ request, context }) {
          for (let count = 0; count < request.count; count++) context.startWorkflow("bench.Store/Sleep", { count });
        },
      },
    };
  },

  workflows({ db }) {
    const place = orders(db);
    const settle = db.prepare("UPDATE orders SET status = ? WHERE id = ? RETURNING id, status");
    const reprice = db.prepare(`${CATALOGUE.reprice} WHERE id > :after AND id <= :after + ${ROWS_PER_CALL}`);
    return {
      "bench.Store": {
        async Checkout({ request: { product, providerMs } }, flow) {
          const { id, cents } = await flow.transaction(() => place(product, "pending"));
          const { paid } = await flow.effect("charge", { cents, providerMs });
          return flow.transaction(() => settle.get(paid ? "paid" : "declined", id));
        },
        async Reprice(_call, flow) {
          await flow.repeat(0, (after) => {
            reprice.run({ after });
            return after + ROWS_PER_CALL < PRODUCTS ? after + ROWS_PER_CALL : undefined;
          });
        },
        Sleep: async (_call, flow) => void (await flow.sleep(DAY_MS)),
      },
    };
  },

  watches({ db }) {
    const get = db.prepare("SELECT key, value FROM kv WHERE key = ?");
    return { "bench.Store": { Watch: ({ request }) => get.get(request.key) ?? {} } };
  },
};
