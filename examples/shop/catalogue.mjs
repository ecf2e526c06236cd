import { found, pageSize, shortText } from "./checks.mjs";

const PRODUCTS = "SELECT id, name, category, price_cents AS priceCents, stock FROM product";

export function catalogue(db) {
  const byId = db.prepare(`${PRODUCTS} WHERE id = ?`);
  const page = db.prepare(`${PRODUCTS} WHERE id > ? ORDER BY id LIMIT ?`);
  const categoryPage = db.prepare(`${PRODUCTS} WHERE category = ? AND id > ? ORDER BY id LIMIT ?`);
  const matching = db.prepare(`${PRODUCTS} WHERE instr(lower(name), lower(?)) ORDER BY id LIMIT ?`);

  return {
    GetProduct: ({ productId }) => found(`product ${productId}`, byId.get(productId)),
    ListProducts: ({ category, afterId, limit }) => ({
      products: category ? categoryPage.all(category, afterId, pageSize(limit)) : page.all(afterId, pageSize(limit)),
    }),
    Search: ({ text, limit }) => ({ products: matching.all(shortText("text", text), pageSize(limit)) }),
  };
}
