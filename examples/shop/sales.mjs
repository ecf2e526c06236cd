import { between, FAILED_PRECONDITION, found, pageSize, Refusal, shortText } from "./checks.mjs";
import { payByCard } from "./payments.mjs";

const MAX_LINES = 100;
const MAX_QUANTITY = 1_000_000;
const MAX_DEPOSIT_CENTS = 100_000_000;

const totalOf = (lines) => lines.reduce((total, line) => total + line.quantity * line.priceCents, 0);

/** Accounts, carts and orders. Each handler checks everything before its first write. */
export function sales(db, pay = payByCard) {
  const product = db.prepare("SELECT price_cents AS priceCents, stock FROM product WHERE id = ?");
  const takeStock = db.prepare("UPDATE product SET stock = stock - ? WHERE id = ?");
  const account = db.prepare(
    "SELECT customer_id AS customerId, balance_cents AS balanceCents FROM account WHERE customer_id = ?",
  );
  const credit = db.prepare(
    "INSERT INTO account VALUES (?, ?) ON CONFLICT DO UPDATE SET balance_cents = balance_cents + excluded.balance_cents",
  );
  const debit = db.prepare("UPDATE account SET balance_cents = balance_cents - ? WHERE customer_id = ?");
  const recordDeposit = db.prepare("UPDATE ledger SET deposited_cents = deposited_cents + ?");
  const cartLines = db.prepare(`SELECT product_id AS productId, quantity, price_cents AS priceCents
    FROM cart_line JOIN product ON id = product_id WHERE customer_id = ? ORDER BY product_id`);
  const putInCart = db.prepare("INSERT OR REPLACE INTO cart_line VALUES (?, ?, ?)");
  const dropFromCart = db.prepare("DELETE FROM cart_line WHERE customer_id = ? AND product_id = ?");
  const emptyCart = db.prepare("DELETE FROM cart_line WHERE customer_id = ?");
  const addOrder = db.prepare("INSERT INTO orders VALUES (NULL, ?, ?, ?) RETURNING id");
  const addLine = db.prepare("INSERT INTO order_line VALUES (?, ?, ?, ?)");
  const orders = db.prepare(`SELECT id, total_cents AS totalCents, placed_at_ms AS placedAtMs, status AS payment
    FROM orders LEFT JOIN card_payment ON order_id = id WHERE customer_id = ? AND id < ? ORDER BY id DESC LIMIT ?`);
  const orderLines = db.prepare(`SELECT product_id AS productId, quantity, price_cents AS priceCents
    FROM order_line WHERE order_id = ? ORDER BY product_id`);

  const accountOf = (customerId) => found(`account ${customerId}`, account.get(shortText("customer_id", customerId)));

  function cartOf(customerId) {
    const lines = cartLines.all(shortText("customer_id", customerId));
    return { lines, totalCents: totalOf(lines) };
  }

  function changeCart({ customerId, productId, quantity, expiresAfterMs }, sign, context) {
    between("quantity", quantity, 1, MAX_QUANTITY);
    const { lines } = cartOf(customerId);
    found(`product ${productId}`, product.get(productId));
    const held = lines.find((line) => line.productId === productId)?.quantity ?? 0;
    const wanted = held + sign * quantity;
    if (wanted > MAX_QUANTITY || (held === 0 && wanted > 0 && lines.length >= MAX_LINES)) {
      throw new Refusal(FAILED_PRECONDITION, "the cart is full");
    }
    if (wanted > 0) putInCart.run(customerId, productId, wanted);
    else dropFromCart.run(customerId, productId);
    if (expiresAfterMs > 0 && context) {
      const key = `cart ${customerId}`;
      context.cancelWorkflow(key);
      context.startWorkflow("shop.Shop/ExpireCart", { customerId }, { key, afterMs: expiresAfterMs });
    }
    return cartOf(customerId);
  }

  /** One line for each product, at today's price, if all of it is in stock. */
  function linesFor(items) {
    between("the number of items", items.length, 1, MAX_LINES);
    const quantities = new Map();
    for (const { productId, quantity } of items) {
      quantities.set(productId, (quantities.get(productId) ?? 0) + between("quantity", quantity, 1, MAX_QUANTITY));
    }
    return [...quantities].map(([productId, quantity]) => {
      const { priceCents, stock } = found(`product ${productId}`, product.get(productId));
      if (stock < quantity)
        throw new Refusal(FAILED_PRECONDITION, `only ${stock} of product ${productId} are in stock`);
      return { productId, quantity, priceCents };
    });
  }

  return {
    AddToCart: (change, context) => changeCart(change, 1, context),
    RemoveFromCart: (change, context) => changeCart(change, -1, context),
    GetCart: ({ customerId }) => cartOf(customerId),
    GetAccount: ({ customerId }) => accountOf(customerId),

    Deposit({ customerId, amountCents }) {
      const amount = between("amount_cents", amountCents, 1, MAX_DEPOSIT_CENTS);
      credit.run(shortText("customer_id", customerId), amount);
      recordDeposit.run(amount);
      return account.get(customerId);
    },

    Checkout({ customerId, items, card }, context) {
      if (card) shortText("card", card);
      const { balanceCents } = accountOf(customerId);
      const wanted = items.length > 0 ? items : cartLines.all(customerId);
      if (wanted.length === 0) throw new Refusal(FAILED_PRECONDITION, "the cart is empty");
      const lines = linesFor(wanted);
      const totalCents = totalOf(lines);
      if (!card && totalCents > balanceCents) {
        throw new Refusal(
          FAILED_PRECONDITION,
          `the order costs ${totalCents} cents and the balance is ${balanceCents}`,
        );
      }

      // Every replica must store the same time, so it comes with the request.
      const placedAtMs = Number(context?.now ?? Date.now());
      const { id } = addOrder.get(customerId, totalCents, placedAtMs);
      for (const { productId, quantity, priceCents } of lines) {
        takeStock.run(quantity, productId);
        addLine.run(id, productId, quantity, priceCents);
      }
      if (card) pay(db, context, { orderId: id, amountCents: totalCents, card });
      else debit.run(totalCents, customerId);
      if (items.length === 0) emptyCart.run(customerId);
      return { id, lines, totalCents, placedAtMs, payment: card ? "CARD_PENDING" : "FROM_BALANCE" };
    },

    ListOrders({ customerId, limit, beforeId }) {
      accountOf(customerId);
      const page = orders.all(customerId, Number(beforeId) || Number.MAX_SAFE_INTEGER, pageSize(limit));
      return { orders: page.map((order) => ({ ...order, lines: orderLines.all(order.id) })) };
    },
  };
}
