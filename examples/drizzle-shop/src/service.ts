import { status } from "@grpc/grpc-js";
import { and, eq, gte, sql } from "drizzle-orm";
import { drizzle } from "drizzle-orm/better-sqlite3";
import type { ServiceModule } from "eropsar";
import { type Line, type Order, type StoreServer, StoreService } from "./generated/shop.js";
import { orderLines, orders, products } from "./schema.js";

function refusal(code: status, details: string): Error {
  return Object.assign(new Error(details), { code });
}

export default {
  definitions: [StoreService],
  // Beside definitions, the .proto file gives only reflection and the marks on reads.
  proto: "../shop.proto",
  migrations: "../drizzle",
  services({ db }) {
    const orm = drizzle(db);

    /** Returns the price of what was taken. */
    function takeFromStock({ sku, quantity }: Line): number {
      if (quantity < 1) throw refusal(status.INVALID_ARGUMENT, "a quantity must be 1 or more");
      const product = orm
        .update(products)
        .set({ stock: sql`${products.stock} - ${quantity}` })
        .where(and(eq(products.sku, sku), gte(products.stock, quantity)))
        .returning()
        .get();
      if (product === undefined) throw refusal(status.FAILED_PRECONDITION, `there are not ${quantity} of ${sku}`);
      return product.priceCents * quantity;
    }

    function orderOf(id: number): Order {
      const order = orm.select().from(orders).where(eq(orders.id, id)).get();
      if (order === undefined) throw refusal(status.NOT_FOUND, `there is no order ${id}`);
      const lines = orm.select().from(orderLines).where(eq(orderLines.orderId, id)).orderBy(orderLines.id).all();
      return { ...order, note: order.note ?? undefined, lines };
    }

    const store: StoreServer = {
      addProduct({ request }, callback) {
        orm.insert(products).values(request).onConflictDoUpdate({ target: products.sku, set: request }).run();
        callback(null, request);
      },
      checkout({ request: { lines, shippingCents, note } }, callback) {
        if (lines.length === 0) throw refusal(status.INVALID_ARGUMENT, "the cart is empty");
        const totalCents = lines.reduce((sum, line) => sum + takeFromStock(line), shippingCents);
        const { id } = orm.insert(orders).values({ totalCents, note, placedAt: new Date() }).returning().get();
        for (const line of lines)
          orm
            .insert(orderLines)
            .values({ ...line, orderId: id })
            .run();
        callback(null, orderOf(id));
      },
      getOrder({ request }, callback) {
        callback(null, orderOf(request.id));
      },
    };
    return { "store.Store": store };
  },
} satisfies ServiceModule;
