import { openSync, writeSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import shop from "../../examples/shop/service.mjs";

export const PAGE_MS = 10;

/** The same clock in every process of the machine. */
export const nowMs = () => Number(process.hrtime.bigint()) / 1e6;

const turns = process.env.BENCH_TURNS && openSync(process.env.BENCH_TURNS, "a");
/** Notes what the executor turns to. An interrupted run lasts until the next line. */
const tell = (what) => turns && writeSync(turns, `${what} ${nowMs()}\n`);

export default {
  proto: "./bench.proto",
  protoOptions: { longs: Number, defaults: true, includeDirs: ["../../examples/shop"] },
  migrations: [...shop.migrations, "CREATE TABLE work (done INTEGER); INSERT INTO work VALUES (0)"],
  services({ db }) {
    const count = db.prepare("UPDATE work SET done = done + 1");
    const handlers = shop.services({ db })["shop.Shop"];
    const page = (name) => (call, callback) => {
      sleep(PAGE_MS, undefined, { signal: call.context.signal }).then(() => handlers[name](call, callback), callback);
    };
    return {
      "bench.Peak": { Search: page("Search"), AddToCart: page("AddToCart"), Checkout: page("Checkout") },
      "bench.Work": {
        async Do({ request: { workMs, busy }, context }) {
          tell(workMs > 0 ? "long" : "other");
          count.run();
          if (workMs === 0) return;
          if (busy) for (const endAt = nowMs() + workMs; nowMs() < endAt; );
          else await sleep(workMs, undefined, { signal: context.signal });
          tell("other");
        },
      },
    };
  },
};
