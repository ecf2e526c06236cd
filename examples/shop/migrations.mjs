const upTo = (last) => `WITH RECURSIVE series (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM series WHERE n < ${last})`;
const oneOf = (words, index) => `'${JSON.stringify(words)}' ->> (${index} % ${words.length})`;

const COLOURS = ["Red", "Blue", "Green", "Black", "White", "Amber", "Silver"];
const THINGS = ["kettle", "lamp", "novel", "spade", "racket", "puzzle", "jacket", "speaker", "teapot", "tent"];
const CATEGORIES = ["kitchen", "home", "books", "garden", "sports", "toys", "clothes", "audio", "tea", "camping"];

export const migrations = [
  `CREATE TABLE product (
     id INTEGER PRIMARY KEY, name TEXT NOT NULL, category TEXT NOT NULL,
     list_price_cents INTEGER NOT NULL, price_cents INTEGER NOT NULL, stock INTEGER NOT NULL CHECK (stock >= 0));
   CREATE INDEX product_by_category ON product (category);
   CREATE TABLE account (
     customer_id TEXT PRIMARY KEY, balance_cents INTEGER NOT NULL CHECK (balance_cents >= 0)) WITHOUT ROWID;
   CREATE TABLE cart_line (
     customer_id TEXT, product_id INTEGER, quantity INTEGER NOT NULL,
     PRIMARY KEY (customer_id, product_id)) WITHOUT ROWID;
   CREATE TABLE orders (
     id INTEGER PRIMARY KEY, customer_id TEXT NOT NULL, total_cents INTEGER NOT NULL, placed_at_ms INTEGER NOT NULL);
   CREATE INDEX orders_by_customer ON orders (customer_id);
   CREATE TABLE order_line (
     order_id INTEGER, product_id INTEGER, quantity INTEGER NOT NULL, price_cents INTEGER NOT NULL,
     PRIMARY KEY (order_id, product_id)) WITHOUT ROWID;
   CREATE INDEX order_line_by_product ON order_line (product_id);
   CREATE TABLE ledger (deposited_cents INTEGER NOT NULL, stocked_units INTEGER NOT NULL, repricings INTEGER NOT NULL);`,

  // 1,000 products, 1,000 customers, and 5,000 past orders of three lines each for the sales report to work on.
  `${upTo(1000)} INSERT INTO product
     SELECT n, (${oneOf(COLOURS, "n")}) || ' ' || (${oneOf(THINGS, "n")}) || ' ' || n, ${oneOf(CATEGORIES, "n")},
       199 + n * 37 % 100 * 100, 199 + n * 37 % 100 * 100, 100000 FROM series;
   ${upTo(1000)} INSERT INTO account SELECT 'customer-' || n, 100000000 FROM series;
   ${upTo(15000)} INSERT INTO order_line
     SELECT (n + 2) / 3, product.id, 1 + n % 3, price_cents
     FROM series JOIN product ON product.id = 1 + n * n % 331 * 3 + n % 3;
   INSERT INTO orders
     SELECT order_id, 'customer-' || (1 + order_id % 1000), sum(quantity * price_cents), 1700000000000 + order_id * 60000
     FROM order_line GROUP BY order_id;
   INSERT INTO ledger VALUES (
     (SELECT sum(balance_cents) FROM account) + (SELECT sum(total_cents) FROM orders),
     (SELECT sum(stock) FROM product) + (SELECT sum(quantity) FROM order_line), 0);`,

  `CREATE TABLE card_payment (
     order_id INTEGER PRIMARY KEY, amount_cents INTEGER NOT NULL, status TEXT NOT NULL, charge_id TEXT);`,

  `CREATE TABLE day_report (
     closed_at_ms INTEGER NOT NULL, last_order_id INTEGER NOT NULL, orders INTEGER NOT NULL, revenue_cents INTEGER NOT NULL);`,
];
