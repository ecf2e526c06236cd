// A stand-in for a payment provider: node examples/shop/payment-server.mjs [PORT]
//
// POST /charges {orderId, amountCents, card} charges once for each Idempotency-Key, and declines the card "declined".
// GET /charges lists the charges. They are kept in memory.
import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { pathToFileURL } from "node:url";

const MAX_BODY_BYTES = 4096;
const MAX_CHARGES = 1_000_000;

/** `beforeAnswer` is awaited once a charge is made; if it throws, the caller gets 503 and does not learn of it. */
export async function startPaymentServer({ port = 0, beforeAnswer = (_charge) => {} } = {}) {
  const charges = new Map();

  async function answer(request) {
    if (request.url !== "/charges") return [404, { error: "the one path is /charges" }];
    if (request.method === "GET") return [200, [...charges.values()]];
    const key = request.headers["idempotency-key"];
    const fits = Number(request.headers["content-length"]) <= MAX_BODY_BYTES;
    const { orderId, amountCents, card } = (fits && (await json(request).catch(() => {}))) || {};
    if (!key || !Number.isSafeInteger(amountCents) || typeof card !== "string") {
      return [400, { error: "send an Idempotency-Key, and JSON with amountCents and card" }];
    }
    if (!charges.has(key)) {
      if (charges.size >= MAX_CHARGES) return [507, { error: "the server is full" }];
      charges.set(key, { id: `charge-${charges.size + 1}`, key, orderId, amountCents, declined: card === "declined" });
    }
    const charge = charges.get(key);
    if (charge.orderId !== orderId || charge.amountCents !== amountCents) {
      return [422, { error: "that key belongs to another charge" }];
    }
    await beforeAnswer(charge);
    return [charge.declined ? 402 : 200, charge];
  }

  const server = createServer(async (request, response) => {
    const [status, body] = await answer(request).catch(() => [503, { error: "try again" }]);
    response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(body));
  });
  await once(server.listen(port, "127.0.0.1"), "listening");
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    charges,
    close: () => server.close().closeAllConnections(),
  };
}

if (import.meta.url === pathToFileURL(process.argv[1] ?? "").href) {
  const { url } = await startPaymentServer({ port: Number(process.argv[2] ?? 7300) });
  console.log(`SHOP_PAYMENT_URL=${url}`);
}
