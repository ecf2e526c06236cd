import { integer, sqliteTable, text } from "drizzle-orm/sqlite-core";

export const products = sqliteTable("products", {
  sku: text().primaryKey(),
  priceCents: integer("price_cents").notNull(),
  stock: integer().notNull(),
});

export const orders = sqliteTable("orders", {
  id: integer().primaryKey(),
  totalCents: integer("total_cents").notNull(),
  note: text(),
  placedAt: integer("placed_at", { mode: "timestamp_ms" }).notNull(),
});

export const orderLines = sqliteTable("order_lines", {
  id: integer().primaryKey(),
  orderId: integer("order_id")
    .notNull()
    .references(() => orders.id, { onDelete: "cascade" }),
  sku: text()
    .notNull()
    .references(() => products.sku),
  quantity: integer().notNull(),
});
