import { between, found, shortText } from "./checks.mjs";
import { charge, notePending } from "./payments.mjs";
import { sales } from "./sales.mjs";

const ROWS_PER_STEP = 200;

function orderFinder(db) {
  const order = db.prepare(`SELECT id, total_cents AS totalCents, placed_at_ms AS placedAtMs, status AS payment
    FROM orders LEFT JOIN card_payment ON order_id = id WHERE id = ?`);
  const lines = db.prepare(`SELECT product_id AS productId, quantity, price_cents AS priceCents
    FROM order_line WHERE order_id = ? ORDER BY product_id`);
  return (id) => ({ ...found(`order ${id}`, order.get(id)), lines: lines.all(id) });
}

/** What waits for the payment server or for a time, or is too long for one transaction. */
export function workflows({ db }) {
  const { Checkout } = sales(db, (_db, _context, payment) => notePending(db, payment));
  const orderOf = orderFinder(db);
  const emptyCart = db.prepare("DELETE FROM cart_line WHERE customer_id = ?");
  const closeDay = db.prepare(`INSERT INTO day_report
    SELECT ?, coalesce(max(id), last), count(id), coalesce(sum(total_cents), 0)
    FROM (SELECT coalesce(max(last_order_id), 0) AS last FROM day_report) LEFT JOIN orders ON id > last
    RETURNING closed_at_ms AS closedAtMs, orders, revenue_cents AS revenueCents`);
  const lastProduct = db.prepare("SELECT max(id) FROM product").pluck();
  const addProduct = db.prepare("INSERT INTO product VALUES (NULL, 'Spare part', 'parts', 499, 499, 10)");
  const countStock = db.prepare("UPDATE ledger SET stocked_units = stocked_units + 10");
  const setPrices = db.prepare(`UPDATE product SET price_cents = list_price_cents * CAST(:percent AS INTEGER) / 100
    WHERE id > :after AND id <= :after + ${ROWS_PER_STEP} AND :category IN ('', +category)`);
  const countRepricing = db.prepare("UPDATE ledger SET repricings = repricings + 1 RETURNING repricings");

  return {
    "shop.Shop": {
      async Purchase({ request, context }, flow) {
        const card = shortText("card", request.card);
        const { id: orderId, totalCents } = await flow.transaction(() => Checkout(request, context));
        const payload = { orderId, amountCents: totalCents, card };
        // If the server never answers, nobody knows whether it has charged. The order then stays CARD_PENDING.
        const result = await flow.effect("charge", payload);
        return flow.transaction(() => {
          charge.onResult({ db, payload, result });
          return orderOf(orderId);
        });
      },

      async ExpireCart({ request }, flow) {
        await flow.transaction(() => emptyCart.run(request.customerId));
      },

      CloseDay: ({ context }, flow) => flow.transaction(() => closeDay.get(context.now)),

      async Restock({ request }, flow) {
        const products = between("products", request.products, 1, 10_000_000);
        await flow.repeat(products, (left) => {
          addProduct.run();
          countStock.run();
          return left > 1 ? left - 1 : undefined;
        });
        return { products };
      },

      async RepriceCatalogue({ request: { percent, category } }, flow) {
        between("percent", percent, -90, 900);
        const last = await flow.transaction(() => lastProduct.get());
        await flow.repeat(0, (after) => {
          setPrices.run({ percent: 100 + percent, after, category });
          return after + ROWS_PER_STEP < last ? after + ROWS_PER_STEP : undefined;
        });
        return { products: last, ...(await flow.transaction(() => countRepricing.get())) };
      },
    },
  };
}

export function watches({ db }) {
  const orderOf = orderFinder(db);
  return { "shop.Shop": { WatchOrder: ({ request }) => orderOf(request.id) } };
}
