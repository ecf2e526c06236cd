// Runs beside Restate's SDK, in the folder that restate.ts installs it in.
import { createServer } from "node:http2";
import { createEndpointHandler, workflow } from "@restatedev/restate-sdk";
import { charge } from "./provider.mjs";

const checkout = workflow({
  name: "Checkout",
  handlers: {
    async run(context, { product, providerMs }) {
      const order = { id: context.key, product, cents: 1000 + (product % 1000) };
      context.set("order", { ...order, status: "pending" });
      const { paid } = await context.run("charge", () => charge({ cents: order.cents, providerMs }));
      const status = paid ? "paid" : "declined";
      context.set("order", { ...order, status });
      return { id: order.id, status };
    },
    order: (context) => context.get("order"),
  },
});

const [host, port] = process.argv[2].split(":");
createServer(createEndpointHandler({ services: [checkout] })).listen(Number(port), host);
