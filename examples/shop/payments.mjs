import { randomUUID } from "node:crypto";

/** The effect that charges a card at payment-server.mjs. */
export const charge = {
  timeoutMs: 3000,
  backoffMs: 250,

  async run(payment, { key, signal }) {
    const server = process.env.SHOP_PAYMENT_URL;
    if (!server) throw new Error("start examples/shop/payment-server.mjs, and set SHOP_PAYMENT_URL for the replicas");
    const headers = { "content-type": "application/json", "idempotency-key": key };
    const body = JSON.stringify(payment);
    const response = await fetch(new URL("/charges", server), { method: "POST", headers, body, signal });
    const answer = await response.text();
    // A declined card is a result. Anything else that is not a charge is worth another try.
    if (!response.ok && response.status !== 402) throw new Error(`the payment server answered ${response.status}`);
    return JSON.parse(answer);
  },

  onResult({ db, payload: { orderId }, result }) {
    const status = result.declined ? "CARD_DECLINED" : "CARD_PAID";
    db.prepare("UPDATE card_payment SET status = ?, charge_id = ? WHERE order_id = ?").run(status, result.id, orderId);
    if (!result.declined) return;
    const restock =
      "UPDATE product SET stock = stock + quantity FROM order_line WHERE order_id = ? AND id = product_id";
    db.prepare(restock).run(orderId);
    db.prepare("DELETE FROM order_line WHERE order_id = ?").run(orderId);
    db.prepare("UPDATE orders SET total_cents = 0 WHERE id = ?").run(orderId);
  },
};

export function notePending(db, { orderId, amountCents }) {
  db.prepare("INSERT INTO card_payment VALUES (?, ?, 'CARD_PENDING', NULL)").run(orderId, amountCents);
}

export function payByCard(db, context, payload) {
  notePending(db, payload);
  if (context) return context.effect("charge", payload);

  // A bare server has one try, and a crash loses even that.
  charge
    .run(payload, { key: randomUUID(), signal: AbortSignal.timeout(charge.timeoutMs) })
    .then((result) => db.transaction(charge.onResult)({ db, payload, result }))
    .catch((error) => console.error(`order ${payload.orderId} is not paid: ${error.message}`));
}
