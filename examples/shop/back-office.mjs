import { setTimeout as sleep } from "node:timers/promises";
import { between, found, pageSize } from "./checks.mjs";

const BATCHES = 10;

/** The slow work that customers should not wait for, and the audit. */
export function backOffice(db) {
  const productIds = db.prepare("SELECT id FROM product WHERE ? IN ('', category) ORDER BY id");
  const sold = db.prepare(`SELECT coalesce(sum(quantity), 0) AS units,
    coalesce(sum(quantity * price_cents), 0) AS revenueCents FROM order_line WHERE product_id = ?`);
  const boughtWith = db.prepare(`SELECT other.product_id AS id
    FROM order_line AS line JOIN order_line AS other USING (order_id)
    WHERE line.product_id = ? AND other.product_id <> line.product_id
    GROUP BY other.product_id ORDER BY count(*) DESC, other.product_id LIMIT 1`);
  const setPrice = db.prepare(
    "UPDATE product SET price_cents = list_price_cents * CAST(? AS INTEGER) / 100 WHERE id = ?",
  );
  const countRepricing = db.prepare("UPDATE ledger SET repricings = repricings + 1 RETURNING repricings");
  const totals = db.prepare(`SELECT deposited_cents AS depositedCents, stocked_units AS stockedUnits, repricings,
    (SELECT sum(balance_cents) FROM account) AS balancesCents,
    (SELECT sum(total_cents) FROM orders) AS revenueCents,
    (SELECT count(*) FROM orders) AS orders,
    (SELECT coalesce(sum(amount_cents), 0) FROM card_payment WHERE status <> 'CARD_DECLINED') AS cardCents,
    (SELECT count(*) FROM card_payment WHERE status = 'CARD_PENDING') AS pendingPayments,
    (SELECT sum(stock) FROM product) AS inStockUnits,
    (SELECT sum(quantity) FROM order_line) AS soldUnits FROM ledger`);

  function idsIn(category) {
    const ids = productIds.all(category).map(({ id }) => id);
    found(`category ${category.slice(0, 100)}`, ids[0]);
    return ids;
  }

  return {
    SalesReport({ category, limit }) {
      const listed = pageSize(limit);
      const products = idsIn(category).map((productId) => ({
        productId,
        ...sold.get(productId),
        boughtWithId: boughtWith.get(productId)?.id ?? 0,
      }));
      return {
        revenueCents: products.reduce((total, product) => total + product.revenueCents, 0),
        bestSellers: products.sort((a, b) => b.revenueCents - a.revenueCents).slice(0, listed),
      };
    },

    async Reprice({ percent, category, durationMs }, context) {
      between("percent", percent, -90, 900);
      const pauseMs = between("duration_ms", durationMs || 200, 1, 10_000) / BATCHES;
      const ids = idsIn(category);
      const batchSize = Math.ceil(ids.length / BATCHES);
      for (let start = 0; start < ids.length; start += batchSize) {
        for (const id of ids.slice(start, start + batchSize)) setPrice.run(100 + percent, id);
        await sleep(pauseMs, undefined, { signal: context?.signal });
      }
      return { products: ids.length, ...countRepricing.get() };
    },

    Audit() {
      const sums = totals.get();
      const moneyAddsUp = sums.depositedCents + sums.cardCents === sums.balancesCents + sums.revenueCents;
      return { ...sums, balanced: moneyAddsUp && sums.stockedUnits === sums.inStockUnits + sums.soldUnits };
    },
  };
}
