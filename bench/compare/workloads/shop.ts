import { call } from "../../../test/support/cluster.js";

const upTo = (last) => 1 + Math.floor(Math.random() * last);

/** Customers who browse (70%), fill carts (15%) and check out (15%). */
export class Shoppers {
  #orders = 0;

  static async arrive(client) {
    const shoppers = new Shoppers();
    shoppers.#orders = Number((await call(client, "Audit")).orders);
    return shoppers;
  }

  mix(client) {
    return (_caller, _callers, done) => {
      const [draw, customerId, productId] = [Math.random(), `customer-${upTo(1000)}`, upTo(1000)];
      if (draw < 0.55) return client.GetProduct({ productId }, done);
      if (draw < 0.7) return client.ListProducts({ afterId: upTo(990), limit: 10 }, done);
      if (draw < 0.85) return client.AddToCart({ customerId, productId: upTo(5), quantity: 1 }, done);
      return client.Checkout({ customerId, items: [{ productId, quantity: 1 }] }, (error) => {
        if (!error) this.#orders++;
        done(error);
      });
    };
  }

  async readBack(client) {
    const { balanced, orders } = await call(client, "Audit");
    if (!balanced) throw new Error("the shop's money or stock does not add up");
    if (Number(orders) !== this.#orders) throw new Error(`the shop has ${orders} orders and confirmed ${this.#orders}`);
  }
}
