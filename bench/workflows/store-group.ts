import { packagePath } from "../../src/base/package-path.js";
import { call, serviceClient } from "../../test/support/cluster.js";
import { Eropsar } from "../compare/systems/eropsar.js";
import { PRODUCTS } from "./store.mjs";

const STORE = {
  module: packagePath("bench/workflows/store.mjs"),
  Client: serviceClient(packagePath("bench/workflows/store.proto"), "bench.Store"),
};
const PRIORITY = { policies: [{ kind: "declared", trusted: ["bench"] }] };

export interface Purchase {
  readonly product: number;
  readonly providerMs: number;
}

/** What both systems are asked for. */
export interface Checkouts {
  readonly name: string;
  checkout(purchase: Purchase): Promise<void>;
  /** Fails unless what was answered is what is stored. */
  audit(): Promise<void>;
}

/** Three replicas of store.mjs, called through the interceptor. */
export class StoreGroup extends Eropsar implements Checkouts {
  // biome-ignore lint/suspicious/noExplicitAny: a client that is made from a .proto has no types
  store: any;
  #paid = 0;
  #repricings = 0;

  constructor() {
    super(STORE, { nodeArg: [], set: { priority: PRIORITY } });
  }

  async start(): Promise<void> {
    await super.start();
    this.store = await this.client("interceptor");
  }

  call(method: string, request: object = {}, priority = 5) {
    return call(this.store, method, request, { clientId: "bench", headers: { "eropsar-priority": String(priority) } });
  }

  async checkout(purchase: Purchase, method: "Checkout" | "Buy" = "Checkout"): Promise<void> {
    const { status } = await this.call(method, purchase, 1);
    if (status !== "paid") throw new Error(`an order is ${status}`);
    this.#paid++;
  }

  async reprice(): Promise<void> {
    await this.call("Reprice", {}, 9);
    this.#repricings++;
  }

  async audit(): Promise<void> {
    const { paid, raisedCents } = await this.call("Audit");
    if (paid !== this.#paid) throw new Error(`${this.#paid} orders were answered as paid, and ${paid} are`);
    if (raisedCents !== this.#repricings * PRODUCTS) throw new Error("a product was not repriced once each time");
  }
}
